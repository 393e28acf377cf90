import os
import subprocess
import sys

import numba
import pytest

import pyomo_covariate as pc
from pyomo_covariate.native import caching, compiling


@pytest.fixture
def places(tmp_path, monkeypatch):
    """The chosen folder, the package, the user's cache and the temporary folder."""
    chosen, package, home, temporary = folders = [
        tmp_path / name for name in ("chosen", "package", "home", "temporary")
    ]
    for folder in folders:
        folder.mkdir()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(chosen))
    monkeypatch.setattr(caching, "PACKAGE", package)
    monkeypatch.setattr("numba.misc.appdirs.user_cache_dir", lambda *_, **__: home)
    monkeypatch.setattr(caching.tempfile, "gettempdir", lambda: temporary)
    monkeypatch.setattr(compiling, "ENTRIES", [])
    monkeypatch.setattr(compiling, "_has_compiled_everything", False)
    monkeypatch.setattr(caching, "FAULTS", faults := [])
    monkeypatch.setattr(compiling, "FAULTS", faults)
    return folders


def block(folder):
    """Unlike permissions, a file in the way also stops root."""
    folder.rmdir()
    folder.touch()


def compiles():
    """Whether a new dispatcher, like that of a new process, has to."""

    @compiling.entry
    def triple(x):
        return 3 * x

    assert triple(2.0) == 6
    return bool(triple.stats.cache_misses)


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="Windows does not use the temporary folder")
@pytest.mark.parametrize("blocked", range(5))
def test_code_goes_to_the_first_folder_that_takes_it(places, blocked):
    for folder in places[:blocked]:
        block(folder)
    assert [compiles(), compiles()] == [True, blocked == 4]
    assert [folder for folder in places if list(folder.rglob("*triple*"))] == places[blocked : blocked + 1]


def test_a_copied_cache_is_read_where_nothing_can_be_written(places, monkeypatch):
    compiles()
    places[0].rename(places[1] / "__pycache__")
    monkeypatch.setattr(caching.Path, "write_bytes", None)
    assert not compiles()


@pytest.mark.parametrize(
    "private",
    ["core.compiler.CompileResult._rebuild", "core.compiler.CompileResult._reduce", "misc.appdirs.user_cache_dir"],
)
def test_without_a_private_part_of_numba_each_process_compiles_and_says_so(places, monkeypatch, private):
    monkeypatch.delattr(f"numba.{private}")
    with pytest.warns(pc.CovariateWarning, match="cannot be cached.*Numba"), compiling.compiling_everything():
        assert [compiles(), compiles()] == [True, True]
    assert compiling.cache_folder() is None


def test_a_dispatcher_with_its_cache_under_another_name_is_left_alone(places):
    caching.keep_on_disk(object(), "triple")
    with pytest.warns(pc.CovariateWarning, match="cannot be cached.*_cache"), compiling.compiling_everything():
        pass


def test_an_option_that_numba_no_longer_knows_is_a_clear_error(places, monkeypatch):
    monkeypatch.setitem(compiling._OPTIONS, "_nrt_2", False)
    with pytest.raises(pc.CovariateError, match=r"cannot be compiled.*install Numba"), compiling.compiling_everything():
        compiles()


def test_a_damaged_file_is_replaced(places):
    compiles()
    (file,) = places[0].rglob("*triple*")
    file.write_bytes(file.read_bytes()[:-9] + bytes(9))
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="Windows does not use the temporary folder")
def test_a_temporary_folder_that_others_can_write_is_not_read(places):
    for folder in places[:3]:
        block(folder)
    compiles()
    next(places[3].iterdir()).chmod(0o777)
    assert compiles()


@pytest.mark.parametrize("change", [{}, {"NUMBA_CPU_NAME": "generic"}])
def test_only_another_processor_gets_another_folder(change):
    code = "from pyomo_covariate.native.caching import _build; print(_build())"
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | change, capture_output=True, text=True)
    assert done.returncode == 0 and (done.stdout.strip() != caching._build()) == bool(change)
