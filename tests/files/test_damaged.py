import copy
import hashlib
import io
import json
import pickle
import struct
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import pyomo_covariate as pc
from pyomo_covariate.files.container import read_container
from tests.chains.test_storage import slots
from tests.policy.data.models import behaviour, depot, lots, market, market_paths, model_of, shop
from tests.support.saved import DATA

MODELS = {"cuts": model_of(depot), "binarized": model_of(lots), "basestock": model_of(shop)}
SOUND = DATA / "cuts_v1.policy"
NONSENSE = [None, -1, 0, 1, 2, 10**30, 10**400, 1e-320, 1e308, "", "nan", "inf", "stock", [], {}, [{}], True, False]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "damaged.policy"


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write_zip(path, members, *, signed=True, compression=zipfile.ZIP_STORED):
    """As the guide describes the format. `signed` makes the checksums right again."""
    if signed:
        members = {name: data for name, data in members.items() if name != "SHA256SUMS"}
        members["SHA256SUMS"] = "".join(f"{hashlib.sha256(v).hexdigest()}  {k}\n" for k, v in members.items())
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data, None if name == "manifest.json" else compression)


def npy(values):
    np.save(buffer := io.BytesIO(), values)
    return buffer.getvalue()


def write_policy(path, manifest, arrays):
    write_zip(path, {"manifest.json": json.dumps(manifest).encode()} | {f"{k}.npy": npy(v) for k, v in arrays.items()})


def refused(path, message, name="cuts"):
    with pytest.raises(pc.DataError, match=f"damaged.policy .*{message}"):
        pc.Policy.load(path, MODELS[name])


def test_a_file_cut_off_anywhere_is_refused(path):
    data = SOUND.read_bytes()
    for length in [*range(6), *range(6, len(data), 397), *range(len(data) - 25, len(data))]:
        path.write_bytes(data[:length])
        refused(path, "is cut off")


def test_changed_bytes_are_refused_unless_they_mean_nothing(path):
    data, rng, harmless = SOUND.read_bytes(), np.random.default_rng(0), 0
    pc.Policy.load(SOUND, MODELS["cuts"]).save(path)
    sound = path.read_bytes()
    for _ in range(400):
        changed, at = bytearray(data), rng.integers(len(data))
        changed[at : at + rng.choice([0, 1, 1, 1, 4])] = rng.bytes(rng.choice([0, 1, 1, 1, 4]))
        path.write_bytes(changed)
        with suppress(pc.DataError):
            pc.Policy.load(path, MODELS["cuts"]).save(path)
            assert path.read_bytes() == sound
            harmless += 1
    assert harmless < 100


def test_an_edited_member_is_refused(path):
    members = members_of(SOUND)
    for changed, message in [
        (members | {"start.npy": npy(np.ones((1, 2)))}, "the checksum of 'start.npy' is wrong"),
        (members | {"manifest.json": members["manifest.json"].replace(b"0.4", b"0.5")}, "the checksum of 'manifest"),
        ({name: data for name, data in members.items() if "feasibility" not in name}, "added or removed"),
    ]:
        write_zip(path, changed, signed=False)
        refused(path, message)


def test_a_newer_version_is_told_from_damage(path):
    write_zip(path, {"manifest.json": b'{"format": "pyomo-covariate policy", "version": 5}'}, signed=False)
    refused(path, "format version 5, which is newer .*upgrade")


def test_other_files_are_told_from_damage(path):
    path.write_bytes(pickle.dumps({"a": 1}))
    refused(path, "is not a policy file")
    write_zip(path, {"sheet.xml": b"<a/>"})
    refused(path, "a zip file with no policy in it")


@pytest.mark.parametrize("shape", [(10**12,), (10**12, 0), (-1, -2), (2**32, 2**32), (3,)])
def test_an_array_that_declares_an_absurd_size_is_refused(path, shape):
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    write_zip(path, members_of(SOUND) | {"start.npy": header.getvalue() + bytes(0 if 0 in shape else 16)})
    refused(path, "'start.npy' declares a size")


def test_a_zip_that_declares_an_absurd_size_is_refused(path):
    write_zip(path, members_of(SOUND) | {"start.npy": bytes(10**7)}, compression=zipfile.ZIP_DEFLATED)
    refused(path, "declares a size of 10,0")
    data = bytearray(SOUND.read_bytes())
    struct.pack_into("<II", data, data.index(b"PK\x01\x02") + 20, 4 * 10**9, 4 * 10**9)
    path.write_bytes(data)
    refused(path, "'manifest.json' declares an impossible size")


def test_an_array_of_objects_is_never_unpickled(path, tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    write_zip(path, members_of(SOUND) | {"start.npy": npy(np.array([Marker()]))})
    refused(path, "not a plain array")
    assert not (tmp_path / "ran").exists()


def test_a_solver_named_in_a_file_is_not_run(path, tmp_path):
    program = tmp_path / "solver"
    program.write_text(f"#!/bin/sh\ntouch '{tmp_path}/ran'\n")
    program.chmod(0o755)
    manifest, arrays = read_container(SOUND)
    manifest["rule"]["solver"] = str(program)
    write_policy(path, manifest, arrays)
    for trusted in ((), ["ipopt"], f"{program}x"):
        with pytest.raises(pc.DataError, match="would run that program"):
            pc.Policy.load(path, MODELS["cuts"], trusted=trusted)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("stage", "sample"), [(0, -1), (0, 8), (1, 1), (2, 2**40)])
def test_a_cut_of_no_sample_is_refused(path, stage, sample):
    manifest, arrays = read_container(SOUND)
    arrays[f"rule/{stage}/optimality/samples"][0] = sample
    write_policy(path, manifest, arrays)
    refused(path, "belongs to no sample")


def spoil(manifest, arrays, rng):
    def pick(options):
        return options[rng.integers(len(options))]

    if rng.random() < 0.5:
        node, key = pick(list(slots(manifest)))
        if rng.random() < 0.2:
            del node[key]
        else:
            node[key] = pick(NONSENSE)
        return
    key = pick(list(arrays))
    values = arrays[key] = arrays[key].copy()
    if rng.random() < 0.6 and values.size:
        numbers = [np.nan, np.inf, -np.inf, 1e308, -1e99, 1e99, 1e-320] * (values.dtype.kind == "f")
        values.flat[rng.integers(values.size)] = pick([*numbers, -1, 0, 7, 2**31 - 1])
    elif rng.random() < 0.1:
        del arrays[key]
    else:
        arrays[key] = pick([values[:-1], values[:0], values[::-1], values[None], values.T, values > 0, values.flat[0]])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "rounds"), [("cuts", 120), ("binarized", 50), ("basestock", 40)])
def test_nonsense_under_right_checksums_gives_only_our_errors(path, name, rounds):
    sound, rng, refusals = read_container(DATA / f"{name}_v1.policy"), np.random.default_rng(0), 0
    for _ in range(rounds):
        manifest, arrays = copy.deepcopy(sound[0]), dict(sound[1])
        spoil(manifest, arrays, rng)
        write_policy(path, manifest, arrays)
        try:
            behaviour(pc.Policy.load(path, MODELS[name]), learned=name != "binarized")
        except pc.CovariateError:
            refusals += 1
    assert rounds / 2 < refusals < rounds


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_nonsense_in_a_forecast_gives_only_our_errors(path):
    sound, rng, model, refusals = (
        read_container(DATA / "forecast_v2.policy"),
        np.random.default_rng(0),
        model_of(market),
        0,
    )
    for _ in range(100):
        manifest, arrays = copy.deepcopy(sound[0]), dict(sound[1])
        tree_arrays = {key: values for key, values in arrays.items() if key.startswith("tree/")}
        spoil(manifest["tree"], tree_arrays, rng)
        write_policy(
            path, manifest, {key: values for key, values in arrays.items() if not key.startswith("tree/")} | tree_arrays
        )
        try:
            policy = pc.Policy.load(path, model)
            policy.sample(3, on_infeasible="record")
            policy.simulate(*market_paths(n=3), on_infeasible="record")
        except pc.CovariateError:
            refusals += 1
    assert 50 < refusals < 100
