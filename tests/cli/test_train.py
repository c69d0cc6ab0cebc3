import json
import shutil
import subprocess
import sys

import pytest
import yaml

from bistable_dl.cli.config.composition import composing, plan_sweep
from bistable_dl.cli.config.objects import build, build_decoder, build_evaluation, compose
from bistable_dl.presets import conf_folder
from bistable_dl.results.run import find_runs
from bistable_dl.training.presets.sections import PARTS
from tests.evaluation.probe import fits

PRESETS = [
    f"{file.parent.relative_to(conf_folder()).as_posix()}={file.stem}"
    for file in sorted(conf_folder().glob("*/**/[a-z]*.yaml"))
    if "per_study" not in file.parts  # an experiment's own files, which no key chooses
]


@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_composes(preset):
    group, name = preset.split("=")
    with composing() as composer:
        network = ["model=eegnet_fast"] * (group in PARTS)
        jobs = plan_sweep(composer, [*network, preset], False).jobs
        configs = [config for config, _ in composer.configs([jobs[0], jobs[-1]])]
    for config in configs:
        assert group not in config or config[group].get("id", name) == name
    if group == "experiment":
        assert name == "benchmark" or all(c["outputs"] and build_evaluation(c) for c in configs)
    elif group == "search":
        assert build_decoder(configs[0])
    elif group in ("protocol", "trainer"):
        assert build(configs[0], group)


def test_the_closing_table_has_each_subject_the_mean_chance_and_the_folder(cli, probe, tmp_path):
    status, printed = cli(*probe)
    (run,) = find_runs(tmp_path / "out")
    assert status == 0 and run.name.startswith("recordings-probe-leave_subject_out-")
    for row in run.scores.itertuples():
        line = next(line for line in printed.splitlines() if line.startswith(row.subject))
        assert line.split()[1:3] == ["24", f"{100 * row.accuracy:.1f}"]
    assert f"Mean accuracy: {100 * run.scores['accuracy'].mean():.1f} % (95 % interval" in printed
    assert "corrected t-test over 6 subjects" in printed and str(run.path) in printed
    assert (run.path / "report.html").is_file() and "SIMULATED" not in printed


def test_the_folder_follows_the_input_files_and_not_how_the_job_is_run(study, tmp_path):
    def name(*overrides):
        config = compose([*study, "model=lda", *overrides])
        return build_evaluation(config).store.path.name

    moved = shutil.copytree(study[1].split("=")[1], tmp_path / "moved")
    same = ["workers=2", "protocol.fold=1", "logger=wandb", "export=a.bdl", "data.tmax=1.0"]
    assert name() == name(
        *same, f"data.path={moved}", f"cache={tmp_path}", "trainer.accelerator=cpu"
    )
    shutil.copyfile(moved / "sub-s1-epo.fif", moved / "sub-s2-epo.fif")
    changes = [
        f"data.path={moved}",
        "seed=1",
        "data.classes={right:right,left:left}",
        "search=grid",
    ]
    assert len({name(), *map(name, changes)}) == 5


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("data.tmx=3", "Did you mean 'data.tmax'"),
        ("+data.tmx=3", "Did you mean 'data.tmax'"),
        ("tmax=3", "Did you mean 'data.tmax'"),
        ("worker=2", "Did you mean 'workers'"),
        ("protocol=leave_subjects_out", "Did you mean 'leave_subject_out'"),
        ("protocol.folds=1", "protocol.folds=1 must be a whole number, at least 2"),
        ("protocol.fold=6", "choose from 0 to 5"),
        ("seed=-1", "seed=-1"),
        ("seed=0,1", "Add -m"),
        ("workers=many", "workers='many'"),
        ("optimizer=lm", "without an optimizer"),
        ("data.path=/no/such/study", "/no/such/study"),
        ("data.band=[1,", "cannot be read"),
        ("seed=${sead}", "sead"),
        (f"out={__file__}/runs", "is a file"),
        ("export=/", "must name a file"),
        ("eegnet", "key=value"),
    ],
)
def test_a_mistake_exits_with_2_and_a_hint_before_any_fit(cli, probe, diary, override, words):
    status, printed = cli(*probe, override)
    assert (status, fits(diary)) == (2, [])
    assert words in printed and "Traceback" not in printed and len(printed.splitlines()) < 5


def test_a_mapping_on_the_command_line_replaces_the_presets():
    config = compose(["data.classes={up:1,down:[2,3]}", "data.subjects=[01,2]", "data.where.a=b"])
    assert list(config["data"]["classes"].items()) == [("up", 1), ("down", [2, 3])]
    assert config["data"]["subjects"] == ["01", 2] and config["data"]["where"] == {"a": "b"}


def test_cfg_prints_the_resolved_configuration(cli):
    status, printed = cli("train", "--cfg", "job", "optimizer.restarts=7")
    config = yaml.safe_load(printed)
    assert status == 0 and (config["optimizer"]["id"], config["optimizer"]["restarts"]) == ("lm", 7)


def test_a_dry_run_lists_the_fits_and_does_none(cli, probe, diary):
    cli(*probe, "protocol.fold=2")
    status, printed = cli(*probe, "-m", "seed=0,1", "--dry-run")
    assert status == 0 and len(fits(diary)) == 1
    assert "1 done, 5 to do (folds 0, 1, 3, 4, 5)" in printed and "1 fits done, 11 to do" in printed


def test_a_partial_result_is_not_shown_as_complete(cli, probe):
    status, printed = cli(*probe, "protocol.fold=2")
    assert status == 0 and "INCOMPLETE: 1 of 6 folds" in printed and "so far" in printed


def test_failures_do_not_stop_a_sweep_and_only_what_is_missing_is_retried(
    cli, probe, diary, tmp_path
):
    (diary / "fail-s3").touch()
    status, printed = cli(*probe, "-m", "protocol.folds=1,99,null", "seed=0,1")
    assert status == 1 and "planted fault" in printed and "needs at least 99 subjects" in printed
    assert [run.record["folds_done"] for run in find_runs(tmp_path / "out")] == [5, 5]
    causes = [json.loads(f.read_text()) for f in (tmp_path / "out" / "failures").iterdir()]
    assert len(causes) == 4 and all("protocol.folds" in c["causes"][0]["error"] for c in causes)
    (diary / "fail-s3").unlink()
    status, printed = cli(*probe, "-m", "seed=0,1")
    assert status == 0 and len(fits(diary)) == 14 and "INCOMPLETE" not in printed


def test_a_search_uses_the_models_own_space(cli, probe, tmp_path):
    assert cli(*probe, "search=grid", "protocol.folds=2")[0] == 0
    (run,) = find_runs(tmp_path / "out")
    assert [fold.details["search"]["chosen"] for fold in run.folds] == [{"model.noise": 0.0}] * 2


def test_export_saves_a_decoder_and_a_sweep_cannot_overwrite_it(cli, study, tmp_path):
    from bistable_dl.training import load_decoder

    command = ["train", *study, "model=lda", f"out={tmp_path}", f"export={tmp_path / 'a.bdl'}"]
    assert cli(*command)[0] == 0
    assert list(load_decoder(tmp_path / "a.bdl").classes) == ["left", "right"]
    status, printed = cli(*command, "-m", "seed=1,2")
    assert status == 2 and "Several configurations would write" in printed


def test_help_and_a_classical_run_import_no_torch(study, tmp_path):
    script = f"""
import contextlib, sys
from bistable_dl.cli import COMMANDS, main
for command in COMMANDS:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
assert not {{"mne", "pandas", "torch"}} & set(sys.modules), "--help imports too much"
assert main(["train", *{study!r}, "model=lda", "out={tmp_path}"]) == 0
assert "torch" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr == "", done.stderr
