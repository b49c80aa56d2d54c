"""HDF5 with what is built on it, xarray in memory, and the files that labs have published."""

import io
import sys
import zlib

import h5py
import numpy as np
import pytest
import xarray as xr

from sfilter.files.columns import Columns
from sfilter.files.spec_file import read_spec
from sfilter.files.table import read_table, table_of
from sfilter.spec import Spec
from sfilter_api.errors import InvalidInputError

IQ = {"outcome": "iq", "signal": "a*t"}
TRACE = {"outcome": "iq", "signal": "a*frequency", "settings": {"frequency": {}}}
T, Z = np.array([1.0, 2, 3]), np.array([1j, 2 - 1j, -3])


def hdf5(write, **options):
    with h5py.File(file := io.BytesIO(), "w", **options) as root:
        write(root)
    return file.getvalue()


def plain(root):
    root["axes/t"], root["axes/loop"] = T, root
    root.create_dataset("data/value", data=Z, compression="gzip", shuffle=True, fletcher32=True)


def with_scales(root):
    root["wait"], root["other"], root["part"] = T, 9 * T, ["im", "re"]
    root.create_dataset("y", data=[Z.imag, Z.real], compression="lzf")
    for dim, name in zip(root["y"].dims, ("part", "wait"), strict=True):
        root[name].make_scale()
        dim.attach_scale(root[name])


def as_matlab(root):
    root["t"], root["value"] = (
        T[:, None],
        np.rec.fromarrays([[Z.real], [Z.imag]], names="real,imag"),
    )
    root["#refs#/value"] = T
    for name in ("t", "value"):
        root[name].attrs["MATLAB_class"] = np.bytes_("double")


def as_records(root):
    root["table"] = np.rec.fromarrays([T, Z.real, Z.imag], names="t,i,q")


@pytest.mark.parametrize("write", [plain, with_scales, as_matlab, as_records])
def test_every_layout_gives_the_same_rows(read, write):
    content = hdf5(write, userblock_size=512 * (write is as_matlab))
    flags = ["value=y"] * (write is with_scales)
    assert [(x.t, x.value) for x in read(content, *flags, spec=IQ).observations] == [
        *zip(T, Z, strict=True)
    ]


def test_the_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InvalidInputError, match=r"sfilter\[hdf5\]"):
        read(b"\x89HDF\r\n\x1a\n")


@pytest.mark.parametrize("way", ["link", "soft link", "virtual", "raw"])
def test_no_other_file_is_read(read, tmp_path, way):
    other, raw = tmp_path / "other.h5", tmp_path / "raw"
    other.write_bytes(hdf5(plain))
    raw.write_bytes(Z.tobytes())

    def write(root):
        root["t"] = T
        if way == "virtual":
            layout = h5py.VirtualLayout((3,), complex)
            layout[:] = h5py.VirtualSource(str(other), "data/value", (3,))
            root.create_virtual_dataset("value", layout)
        elif way == "raw":
            root.create_dataset("value", (3,), complex, external=str(raw))
        else:
            root["value" if way == "link" else "far"] = h5py.ExternalLink(str(other), "data/value")
            root["near" if way == "link" else "value"] = h5py.SoftLink("/far")

    with h5py.File(path := tmp_path / "own.h5", "w") as root:
        write(root)
    with pytest.raises(InvalidInputError, match=r"another file|no column .value"):
        read(path.read_bytes(), "value=value", spec=IQ | {"signal": "a"})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shape": (10**11,), "chunks": (1000,)}, "more than 1,000,000 rows"),
        ({"shape": (3,), "maxshape": (None,), "chunks": (10**8,)}, "unpacks to more than"),
        ({"shape": (10**6,), "chunks": (1,)}, "unpacks to more than"),
        ({"shape": (3,), "compression": "gzip"}, "inflates beyond its size"),
        ({"shape": (3,), "compression": 32015, "allow_unknown_filter": True}, r"filters \[32015"),
    ],
)
def test_chunks_are_judged_before_they_are_read(read, options, cause):
    def write(root):
        dataset = root.create_dataset("value", dtype=complex, **options)
        if options.get("compression") == "gzip":
            dataset.id.write_direct_chunk((0,), zlib.compress(bytes(10**5)))

    with pytest.raises(InvalidInputError, match=cause):
        read(hdf5(write), spec=IQ | {"signal": "a"})


def in_memory(data, spec, *flags, select=()):
    return table_of(data, Columns.parse(flags, None, Spec.parse(spec), select)).observations


def test_xarray_and_numpy_in_memory():
    chip = xr.DataArray([9 * Z, Z], {"qubit": ["q1", "q2"], "delay": T})
    parts = xr.Dataset({"I": chip.real, "Q": chip.imag})
    for data, *select in (
        [chip[1]],
        [chip, "qubit=q2"],
        [parts.transpose(), "qubit=q2"],
        [{"t": T, "value": chip.values}, "axis1=#2"],
        [{"t": T, "value": Z}],
        [np.rec.fromarrays([T, Z], names="t,value")],
    ):
        assert [(x.t, x.value) for x in in_memory(data, IQ, select=select)] == [
            *zip(T, Z, strict=True)
        ]
    labelled = IQ | {"settings": {"qubit": {"values": ["q1", "q2"]}}}
    rows = in_memory(parts, labelled)
    assert [row.value for row in rows if row.settings["qubit"] == "q2"] == [*Z]
    with pytest.raises(InvalidInputError, match="no setting varies along qubit"):
        in_memory(parts, IQ)


def test_published_files_are_read_as_they_are(measured_data):
    def rows(name, spec, *flags):
        return read_table(
            measured_data / name, Columns.parse(flags, spec=Spec.parse(spec))
        ).observations

    t1 = rows("tergite-tune-up/t1.hdf5", IQ, "value=yq16", "t=*1e6")
    assert (len(t1), t1[1].t) == (50, pytest.approx(6.008))
    assert t1[1].value == pytest.approx(0.00342036 - 0.01119011j, abs=1e-8)
    trace = rows("quantify-resonator/dataset.hdf5", TRACE, "frequency=/1e6")
    assert (len(trace), trace[0].settings) == (800, {"frequency": 4568.8})
    assert trace[0].value == pytest.approx(0.00514404 * np.exp(1j * np.radians(110.4912)), abs=1e-8)
    leakage, resonance = (
        rows(f"{name}/data.csv", read_spec(measured_data / name / "spec.toml").spec)
        for name in ("quantinuum-h2-leakage", "ibm-cross-resonance")
    )
    assert {"survived": 96, "wrong": 2, "leaked": 2} in [row.counts for row in leakage]
    assert (resonance[0].settings, resonance[0].zeros) == ({"basis": "x", "control": 0}, 253)
