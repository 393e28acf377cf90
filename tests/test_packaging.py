"""Install the tracked files as a user would. Each test compiles the kernel once, so each checks several things."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.pages import ROOT, python_blocks

NOTICE = "compiling the LP kernel"
PIP = sys.executable, "-m", "pip", "--disable-pip-version-check", "--quiet"

pytestmark = pytest.mark.skipif(not (ROOT / ".git").exists() or not shutil.which("git"), reason="needs a git checkout")


def run(*command, cwd, **variables):
    # Git's variables would point a command at the real repository, and Numba's would move its cache.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("GIT_", "NUMBA_"))}
    done = subprocess.run(command, cwd=cwd, env=inherited | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    for name in run("git", "ls-files", "-z", cwd=ROOT).stdout.split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    return copy


def install(requirement, folder):
    run(*PIP, "install", "--no-deps", "--no-compile", "--target", "site", requirement, cwd=folder)
    return folder / "site" / "pyomo_covariate"


def check_that_the_readme_model_compiles_once(package, home):
    home.mkdir()
    (home / "model.py").write_text(python_blocks("README.md")[0] + "print(pc.__file__)\n", encoding="utf-8")
    variables = {"PYTHONPATH": str(package.parent), "HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
    first, second = (run(sys.executable, "model.py", cwd=home, **variables) for _ in range(2))

    assert first.stderr.count(NOTICE) == 1
    assert NOTICE not in second.stderr
    assert "status: converged" in first.stdout
    order, imported = first.stdout.splitlines()[-2:]
    assert Path(imported).parent == package
    assert 70 < float(order.removeprefix("Order today:")) < 90  # the mean demand is 75, and a shortfall is dear
    assert second.stdout.splitlines()[-2:] == [order, imported]


def test_a_wheel_is_complete_and_works_from_a_folder_that_cannot_be_written(source, tmp_path):
    run(*PIP, "wheel", "--no-deps", "--wheel-dir", "wheels", str(source), cwd=tmp_path)
    (wheel,) = (tmp_path / "wheels").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    metadata = {name for name in names if ".dist-info/" in name}
    modules = {path.relative_to(source).as_posix() for path in (source / "pyomo_covariate").rglob("*.py")}
    assert names - metadata == modules | {"pyomo_covariate/py.typed"}
    assert any(name.endswith("/LICENSE") for name in metadata)

    package = install(str(wheel), tmp_path)
    for module in list(package.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()  # unlike permissions, a file in the way also stops root
    check_that_the_readme_model_compiles_once(package, tmp_path / "home")
    assert list((tmp_path / "home").rglob("*solve_tasks*"))


def test_a_git_url_installs_and_caches_beside_the_package(source, tmp_path):
    git = "git", "-c", "user.name=Test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"
    for arguments in (["init"], ["add", "."], ["commit", "--message", "Copy the tracked files"]):
        run(*git, *arguments, cwd=source)

    package = install(f"git+{source.as_uri()}", tmp_path)
    check_that_the_readme_model_compiles_once(package, tmp_path / "home")
    assert list(package.rglob("*solve_tasks*"))
