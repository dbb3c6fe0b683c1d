import pytest

import jaxpur as jp
from jaxpur._cli.main import main
from jaxpur._cli.plot import KINDS


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("plot") / "sweep.csv"
    jp.sweep("depolarizing", [0.4, 0.8, 5 / 6], pool=[100, 301], out=path)
    return str(path)


def drawn_text(stored, out, *options):
    assert main(["plot", stored, "--out", str(out), *options]) == 0
    return out.read_text()


def test_the_kinds_are_the_functions_of_the_module():
    assert sorted(KINDS) == sorted(jp.plot.__all__)


def test_the_picture_goes_beside_the_file(stored, capsys):
    assert main(["plot", stored, "--select", "link-fidelity=0.8"]) == 0
    picture = stored.removesuffix("csv") + "png"
    assert capsys.readouterr().out == picture + "\n"
    with open(picture, "rb") as file:
        assert file.read(4) == b"\x89PNG"


@pytest.mark.parametrize(
    ("options", "texts"),
    [
        ("--select link_fidelity=0.8,0.833333", ["exact M", "link fidelity 0.833333"]),
        ("--select pool=301", ["entropy bound", "pool 301"]),
        ("--kind hull --select pool=100", ["30.4% raw pairs", "Bell weight"]),
        ("--kind consumption --select pool=301 --select link-fidelity=0.8", ["used for 29 outputs"]),
        ("--kind production --select pool=301 --select link-fidelity=0.8", ["from 301 raw pairs"]),
    ],
)
def test_each_kind_is_drawn_from_the_file(stored, tmp_path, options, texts):
    picture = drawn_text(stored, tmp_path / "picture.svg", *options.split())
    assert [text for text in texts if text not in picture] == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--kind gain", "strategies interpolated and optimized"),
        ("--select pool=300", "301 as the nearest"),
        ("--select channel=pauli", "it has depolarizing"),
        ("--select colour=red", "NAME=VALUES"),
        ("--out picture.csv", ".png, .pdf, .svg"),
    ],
)
def test_bad_input_gets_one_line(stored, capsys, options, message):
    assert main(["plot", stored, *options.split()]) != 0
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1


def test_too_many_panels_and_missing_files_are_explained(tmp_path, capsys):
    path = str(tmp_path / "sweep.nc")
    assert main(["plot", path]) != 0
    assert "No such file" in capsys.readouterr().err
    jp.sweep("pauli", [0.7, 0.8], target=[0.9 + k / 1000 for k in range(50)], out=path)
    assert main(["plot", path]) != 0
    assert "--select target=0.9" in capsys.readouterr().err
