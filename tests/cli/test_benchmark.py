import pytest

from bistable_dl.cli.config.objects import build_study, compose
from bistable_dl.results import open_run


@pytest.mark.parametrize(
    ("study", "subject", "counts"),
    [
        ("ssvep", "subject07", {"rest": 16, "13Hz": 16, "17Hz": 16, "21Hz": 16}),
        ("arithmetic", "Subject00", {"rest": 36, "arithmetic": 12}),
        ("visual_erp", "01", {"match": 10, "nomatch": 10}),
    ],
)
def test_a_preset_reads_its_published_folder(real_data, study, subject, counts):
    keys = [f"data={study}", f"data.path={real_data / study}", f"data.subjects=['{subject}']"]
    assert build_study(compose(keys)).load().table["label"].value_counts().to_dict() == counts


def test_the_benchmark_ends_in_a_table_of_models_by_data_sets(cli, real_data, tmp_path):
    for study, pattern in {"physionet": "S00[12]/*.edf", "visual_erp": "sub-0[12]*"}.items():
        for file in (real_data / study).glob(pattern):
            link = tmp_path / file.relative_to(real_data)
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(file)
    chosen = ["data=physionet,visual_erp", "model=lda,riemann", "protocol.folds=2", "logger=none"]
    out = tmp_path / "out"
    status, printed = cli(
        "train", "experiment=benchmark", f"vars.root={tmp_path}", *chosen, f"out={out}"
    )
    assert status == 0, printed
    words = [line.split() for line in printed.splitlines()]
    assert any({"physionet", "visual_erp"} <= set(line) for line in words)
    bands = {
        path.name.split("-")[0]: open_run(path).config["data"]["band"]
        for path in out.glob("*-lda-*")
    }
    assert bands == {"physionet": [8, 30], "visual_erp": None}
