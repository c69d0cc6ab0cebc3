import yaml
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

from bistable_dl.presets import conf_folder
from bistable_dl.results.run import find_runs


def test_the_sweep_files_agent_command_runs_and_yields_a_validation_score(cli, study, tmp_path):
    sweep = yaml.safe_load((conf_folder() / "wandb_sweep.yaml").read_text())
    drawn = {
        key: {"value": entry.get("min", entry.get("values", [0])[0])}
        for key, entry in sweep["parameters"].items()
    }
    *fixed, placeholder = sweep["command"][3:]
    arguments = create_sweep_command_args({"args": drawn})[placeholder.strip("${}")]
    status, printed = cli(
        "train", *fixed, *arguments, *study, "optimizer.epochs=2", f"out={tmp_path}"
    )
    assert status == 0, printed
    (run,) = find_runs(tmp_path)
    assert run.config["optimizer"]["weight_decay"] == 1e-5
    assert (
        sweep["metric"]["name"] == "validation/score" and 0 <= run.record["validation_score"] <= 1
    )
    assert all(fold.n_validation == 24 for fold in run.folds)
