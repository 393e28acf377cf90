"""Install the tracked files as a user would. Compiling the kernel is slow, so only one test does."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from pyomo_covariate.native.compiling import cache_folder
from pyomo_covariate.policy.warm_up import warm_up
from tests.support.pages import ROOT, python_blocks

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


def run_the_readme_model(package, home):
    home.mkdir(exist_ok=True)
    (home / "model.py").write_text(python_blocks("README.md")[0] + "print(pc.__file__)\n", encoding="utf-8")
    variables = {"PYTHONPATH": str(package.parent), "HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
    done = run(sys.executable, "model.py", cwd=home, **variables)

    assert "status: converged" in done.stdout
    order, imported = done.stdout.splitlines()[-2:]
    assert Path(imported).parent == package
    assert 70 < float(order.removeprefix("Order today:")) < 90  # the mean demand is 75, and a shortfall is dear
    return done


@pytest.mark.slow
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
    first, second = (run_the_readme_model(package, tmp_path / "home") for _ in range(2))
    assert (first.stderr.count(NOTICE), second.stderr.count(NOTICE)) == (1, 0)
    assert first.stdout.splitlines()[-2:] == second.stdout.splitlines()[-2:]
    assert list((tmp_path / "home").rglob("*solve_tasks*"))


@pytest.mark.slow
def test_a_git_url_installs_and_takes_a_cache_that_was_copied_beside_it(source, tmp_path):
    git = "git", "-c", "user.name=Test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"
    for arguments in (["init"], ["add", "."], ["commit", "--message", "Copy the tracked files"]):
        run(*git, *arguments, cwd=source)

    package = install(f"git+{source.as_uri()}", tmp_path)
    warm_up()
    shutil.copytree(cache_folder(), package / "__pycache__" / cache_folder().name)
    assert NOTICE not in run_the_readme_model(package, tmp_path / "home").stderr
