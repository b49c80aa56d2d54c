"""Files of arrays that need no extra: numpy's, MATLAB's, netCDF-3 and Qiskit's JSON."""

import io
import json
import pickle
import struct
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest
from scipy.io import netcdf_file, savemat

from sfilter.files import text
from sfilter.files.formats import matlab
from sfilter_api.errors import InvalidInputError

IQ = {"outcome": "iq", "signal": "a*t"}
MAP = {"outcome": "analog", "signal": "a*t*drive", "settings": {"drive": {}}}
T, Z = np.array([1.0, 2, 3]), np.array([1j, 2 - 1j, -3])
PAIRS = np.stack([Z.real, Z.imag], -1)


def saved(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def npz(**arrays):
    return saved(np.savez_compressed, **arrays)


def netcdf(**variables):
    """Each variable is its dimensions, its values and its attributes."""
    dataset = netcdf_file(file := io.BytesIO(), "w")
    for name, (dims, values, attributes) in variables.items():
        for dim, length in zip(dims.split(), values.shape, strict=True):
            if dim not in dataset.dimensions:
                dataset.createDimension(dim, length)
        variable = dataset.createVariable(name, values.dtype, dims.split())
        variable[:] = values
        for key, value in attributes.items():
            setattr(variable, key, value)
    dataset.flush()
    return file.getvalue()


def zipped(name, content, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        archive.writestr(name, content)
    return file.getvalue()


def refusal(read, *arguments, **options):
    with pytest.raises(InvalidInputError) as caught:
        read(*arguments, **options)
    return str(caught.value)


QUBITS = netcdf(
    y0=("delay0 repeat ReIm", 9 * PAIRS[:, None], {}),
    y1=("delay1 repeat ReIm", PAIRS[:, None], {"units": "NA"}),
    delay0=("delay0", 9 * T, {}),
    delay1=("delay1", T * 1e-6, {}),
)
FORMS = {
    "npz": [npz(t=T, value=Z, note="text", unused=np.array([{}]))],
    "npz of parts": [saved(np.savez, t=T, I=Z.real, Q=Z.imag, T=0.02)],
    "npz of other names": [npz(x=T, y=Z), "value=y"],
    "npz of pairs": [npz(t=T, data=PAIRS)],
    "records": [saved(np.save, np.rec.fromarrays([T, Z], names="t,value"))],
    "matrix": [saved(np.save, np.c_[T, PAIRS]), "t=1", "i=2", "q=3"],
    "complex matrix on its side": [saved(np.save, np.array([T, Z])), "t=1", "value=2"],
    "mat": [saved(savemat, {"t": T, "value": Z[:, None], "note": "text"})],
    "mat struct": [saved(savemat, {"run": {"t": T, "value": Z}}, do_compression=True)],
    "mat structs": [
        saved(savemat, {"a": {"t": 9 * T, "value": Z, "error": T}, "b": {"t": T, "value": Z}}),
        "value=b/value",
    ],
    "one qubit of two": [QUBITS, "value=y1", "t=*1e6"],
    "attributes": [
        netcdf(
            x0=("n", T, {"long_name": "Delay"}),
            y0=("n", abs(Z), {"long_name": "Magnitude", "coordinates": "x0"}),
            y1=("n", np.angle(Z, deg=True), {"long_name": "Phase", "units": "deg"}),
        )
    ],
    "packed, and stopped early": [
        netcdf(
            t=("t", np.r_[T, 4], {}),
            z=(
                "iq t",
                np.int16(np.c_[2 * PAIRS.T, [9, 9]]),
                {"scale_factor": 0.5, "_FillValue": 9},
            ),
        )
    ],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(read, form):
    rows = read(*FORMS[form], spec=IQ).observations
    assert [row.t for row in rows] == pytest.approx(T)
    assert [row.value for row in rows] == pytest.approx(Z)
    assert {row.error for row in rows} == {None}


def test_settings_are_repeated_along_the_axes_that_they_lack(read):
    drive = np.array([10.0, 20])
    grid = dict(zip(("t", "drive"), np.meshgrid(T, drive), strict=True))
    for content in (
        npz(t=T, drive=drive, value=np.outer(drive, T), shots=5),
        npz(**grid, value=np.outer(drive, T), shots=5),
        saved(savemat, {"t": T, "drive": drive, "value": np.outer(T, drive), "shots": 5}),
    ):
        rows = read(content, spec=MAP).observations
        assert [(x.t * x.settings["drive"], x.shots) for x in rows] == [(x.value, 5) for x in rows]
        assert len({(x.t, x.value) for x in rows}) == 6


def test_an_axis_that_no_setting_explains_is_pooled_only_on_request(read):
    names = np.array([[*"q1"], [*"q2"]], "S1")
    content = netcdf(
        t=("t", T, {}),
        qubit=("qubit letter", names, {}),
        zeros=("qubit t", np.array([T, 2 * T]), {}),
    )
    assert "--select qubit=q1, or if they are repeats" in refusal(read, content, shots=9)
    for label, zeros in {"q2": [2, 4, 6], "#1": [1, 2, 3], "all": [1, 2, 2, 4, 3, 6]}.items():
        table = read(content, shots=9, select=[f"qubit={label}"])
        assert [row.zeros for row in table.observations] == zeros
    assert "takes 'q1', 'q2', #1 to #2" in refusal(read, content, shots=9, select=["qubit=q3"])
    assert "nearest is 'qubit'" in refusal(read, content, shots=9, select=["qbit=q1"])


def result(*counts, **header):
    entries = [
        {
            "shots": 9,
            "data": {"counts": own},
            "header": header | {"metadata": {"xval": x, "qubit": 3}},
        }
        for x, own in enumerate(counts)
    ]
    return json.dumps({"results": entries})


def test_qiskit_s_counts_suit_binomial_rows_and_labels(read):
    experiment_data = [
        {"counts": own, "metadata": {"t": t}} for t, own in enumerate([{"1": 9}, {"0": 4, "1": 5}])
    ]
    for content in (result({"0x1": 9}, {"0x0": 4, "0x1": 5}), json.dumps(experiment_data)):
        assert [(x.t, x.shots, x.zeros) for x in read(content).observations] == [
            (0, 9, 0),
            (1, 9, 4),
        ]
    spec = {"outcome": "counts", "probabilities": {"00": "a*t", "01": "a", "10": "a", "11": "rest"}}
    for header in ({}, {"memory_slots": 2}):
        rows = read(result({"0x2": 9}, {"0x0": 4, "0x1": 5}, **header), spec=spec).observations
        assert [list(row.counts.values()) for row in rows] == [[0, 0, 9, 0], [4, 5, 0, 0]]


@pytest.mark.parametrize(
    ("content", "flags", "spec", "phrase"),
    [
        (QUBITS, [], IQ, "any of 'y0', 'y1' could be value; choose one, as with --column value=y0"),
        (QUBITS, ["value=y2"], IQ, "no column 'y2' (from --column value=) among 'y0', 'y1'"),
        (QUBITS, ["value=y1", "t=delay0"], IQ, "'delay0' (delay0 3) does not fit 'y1'"),
        (QUBITS, ["value=y1"], IQ | {"outcome": "analog"}, 'under outcome = "iq"'),
        (npz(t=T, drive=T, value=np.eye(3)), [], MAP, "could run along several axes"),
        (npz(t=T, value=Z, error=[1, 1]), [], IQ, "'error' (2) does not fit"),
        (npz(t=T, counts=T, shots=9), [], None, "no column for zeros"),
        (npz(t=T, zeros=T, shots=9, phase=T), [], None, "if 'phase' is the setting theta"),
        (npz(t=[], value=[]), [], IQ, "has no rows"),
        (npz(t=T, value=Z), ["t=7"], IQ, "has only 2 arrays"),
        (saved(np.save, np.c_[T, T, T]), [], None, "--column t=1 --column shots=2"),
        (result({"0x0": 4, "0x3": 5}, {"0x0": 9}), [], None, "no column for zeros"),
        (result({"0x0": 4}, {"0x0": 9}), [], None, "4 zeros and 0 ones do not make 9 shots"),
        ('{"results": [{"data": {"memory": []}}]}', [], None, "result 1 has no counts"),
        (
            saved(savemat, {"label": "x"}).replace(b"\x05\0\0\0label", b"\x0d\0\0\0label"),
            [],
            IQ,
            "cannot be read as .mat",
        ),
        (pickle.dumps(T), [], IQ, "is a pickle"),
        (b"CDF\x05\0\0", [], IQ, "CDF-5"),
        (b"SQLite format 3\0", [], IQ, "SQLite"),
        (zipped("a.txt", ""), [], IQ, "zip archive"),
        (zipped("t.npy", saved(np.save, T), zipfile.ZIP_BZIP2), [], IQ, "another method"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_is_in_doubt_is_refused(read, content, flags, spec, phrase):
    assert phrase in refusal(read, content, *flags, spec=spec)


def test_nothing_is_unpickled(read, tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "unpickled"), "w")

    objects = np.array([Marker()] * 3)
    for content, *flags in (
        [npz(t=T, value=objects)],
        [saved(np.save, np.c_[objects, objects]), "t=1", "value=2"],
        [saved(np.save, np.rec.fromarrays([T, Z, objects], names="t,value,more"))],
    ):
        assert "is saved with pickle" in refusal(read, content, *flags, spec=IQ)
    assert "cannot be read as .npz" in refusal(read, zipped("t.npy", pickle.dumps(Marker())))
    assert not (tmp_path / "unpickled").exists()


def declared(shape, kind="<c16"):
    header = {"descr": kind, "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header)


def mat_of(element):
    packed = zlib.compress(element)
    return saved(savemat, {}) + struct.pack("<II", 15, len(packed)) + packed


CELL = saved(savemat, {"s": {"c": np.array([1, "a", 3], object)}})[128:]
BOMBS = {
    "npz": lambda: npz(value=np.zeros(2**23, "u1")),
    "rows": lambda: declared((10**12,)),
    "wide items": lambda: declared((9,), "<U99999999"),
    "mat": lambda: mat_of(bytes(2**23)),
    "mat cells": lambda: mat_of(
        CELL.replace(struct.pack("<II", 1, 3), struct.pack("<II", 1, 10**8))
    ),
}


@pytest.mark.parametrize("bomb", BOMBS)
def test_sizes_are_judged_before_anything_is_unpacked(read, monkeypatch, bomb):
    for module in (text, matlab):
        monkeypatch.setattr(module, "MAX_FILE_BYTES", 2**20)
    content = BOMBS[bomb]()
    tracemalloc.start()
    message = refusal(read, content, spec=IQ | {"signal": "a"})
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert "more than" in message
    assert peak < 2**22


@pytest.mark.parametrize("form", ["npz", "records", "mat", "mat structs", "one qubit of two"])
def test_a_damaged_file_is_read_or_refused_by_name(read, form):
    content, *flags = FORMS[form]
    assert "cannot be read as" in refusal(read, content[:-30], *flags, spec=IQ)
    random = np.random.default_rng(1)
    for at in random.integers(len(content), size=25):
        try:
            read(content[:at] + random.bytes(1) + content[at + 1 :], *flags, spec=IQ)
        except InvalidInputError as error:
            assert error.field.split(",")[0].endswith("counts")
