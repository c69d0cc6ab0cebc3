"""What a reader must be told beside a particular score."""

from bistable_dl.results.run import Run

ONE_SIDED = (
    "The simulated effect is added to left trials only, which gives them more power and so "
    "favours this network's RMS output. 'data.simulation={centred:true}' gives the classes the "
    "same difference and equal power."
)


def remarks(run: Run) -> list[str]:
    """Return the sentences that belong beside a run's score."""
    data, model = run.config.get("data", {}), run.config.get("model", {})
    one_sided = (
        data.get("id") == "necker_eeg"
        and data.get("path") is None
        and data.get("effect")
        and not (data.get("simulation") or {}).get("centred")
    )
    rms = model.get("id") == "rms_decoder" or str(model.get("_target_")).endswith(".RMSDecoder")
    return [ONE_SIDED] if one_sided and rms else []
