"""Reading the organisers' file format, with made-up numbers."""

import io
import zipfile

import numpy as np
import pytest

import evojax_robust as er
from evojax_robust.problems.cec import instances

GENERATOR = np.random.default_rng(0)
SHIFTS, MATRICES = GENERATOR.uniform(-80, 80, (10, 100)), GENERATOR.normal(size=(100, 10))
ORDERS = np.array([GENERATOR.permutation(10) for _ in range(10)])


def text(table):
    return "".join(" ".join(map(str, row)) + "\n" for row in table).encode()


FILES = {
    "shift_data_10.txt": text(SHIFTS),
    "M_10_D10.txt": text(MATRICES),
    "shuffle_data_10_D10.txt": text([ORDERS.ravel() + 1]),
    "bias_10.txt": text([[7, 0, 3, *[9] * 7]]),
}


def inside(folder, files=FILES):
    return {f"{folder}/{name}": content for name, content in files.items()}


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


LAYOUTS = {
    "flat": FILES,
    "subfolder": inside("code/input_data"),
    "copies": inside("c") | inside("java") | {"a/bias_10.txt": b"a stray file"},
    "nested": {"broken.zip": b"?", "all/code.zip": zipped(inside("input_data"))},
    "windows": {n: b"\xef\xbb\xbf" + c.replace(b"\n", b"\r\n") + b"\r\n" for n, c in FILES.items()},
    "utf-16": {name: content.decode().encode("utf-16") for name, content in FILES.items()},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("as_zip", [False, True])
def test_layouts(layout, as_zip, tmp_path):
    write(tmp_path, {"cec.zip": zipped(LAYOUTS[layout])} if as_zip else LAYOUTS[layout])
    source, before = tmp_path / "cec.zip" if as_zip else tmp_path, set(tmp_path.rglob("*"))
    expected = SHIFTS[:3, :10], MATRICES[:30].reshape(3, 10, 10), ORDERS[:3], [7, 0, 3]
    for loaded, table in zip(instances.load(10, 10, source), expected, strict=True):
        np.testing.assert_array_equal(loaded, table)
    np.testing.assert_array_equal(er.problems.cec2015(10, 10, str(source)).optimum, SHIFTS[1, :10])
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("M_10_D10.txt", text(MATRICES).rsplit(b" ", 3)[0], "expected 100 x 10"),
        ("M_10_D10.txt", text(MATRICES.T), "expected 100 x 10"),
        ("M_10_D10.txt", b"", "found 0"),
        ("M_10_D10.txt", text(MATRICES * np.nan), "NaN"),
        ("shift_data_10.txt", b"<html>", "cannot be read as numbers"),
        ("shift_data_10.txt", b"\x80\x81", "cannot be read as numbers"),
        ("shift_data_10.txt", text(SHIFTS * 10), "outside"),
        ("shuffle_data_10_D10.txt", text([ORDERS.ravel()]), "permutations of 1 to 10"),
        ("shuffle_data_10_D10.txt", text([ORDERS.ravel() + 1.5]), "permutations of 1 to 10"),
        ("bias_10.txt", text([[1] * 10]), "not 0"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value,
)
def test_a_damaged_file_is_named(name, content, message, tmp_path):
    with pytest.raises(ValueError, match=f"{name} is damaged: .*{message}"):
        er.problems.cec2015(10, 10, write(tmp_path, FILES | {name: content}))


def test_missing_files_are_named(tmp_path):
    write(tmp_path, FILES | {"more.zip": b"?"})
    with pytest.raises(FileNotFoundError, match="lacks M_10_D30.txt, shuffle.*more.zip cannot"):
        er.problems.cec2015(10, 30, tmp_path)
    with pytest.raises(FileNotFoundError, match="elsewhere does not exist"):
        er.problems.cec2015(10, 10, tmp_path / "elsewhere")


def test_damaged_archives_are_named(tmp_path):
    whole = zipped(FILES)
    write(
        tmp_path, {"cut.zip": whole[:999], "altered.zip": whole.replace(b"7 0 3 9 9", b"7 0 4 9 9")}
    )
    with pytest.raises(ValueError, match="cut.zip cannot be read"):
        er.problems.cec2015(10, 10, tmp_path / "cut.zip")
    with pytest.raises(ValueError, match="altered.zip.bias_10.txt is damaged"):
        er.problems.cec2015(10, 10, tmp_path / "altered.zip")
