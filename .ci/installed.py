"""Checks torchbio as a user gets it: built, installed outside the checkout, and run.

It needs no network. Each environment holds links to the declared dependencies of the running one,
and nothing else, so an undeclared import fails.
"""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import tomllib
import venv
import zipfile
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-index", "--no-build-isolation", "--no-cache-dir"]
DATA = {
    *("torchbio/py.typed", "torchbio/io/digits/digits.csv.gz", "torchbio/io/digits/README.md"),
    *("torchbio/_engine/cuda/maths.cuh", "torchbio/_engine/cuda/teams.cuh"),
}
BESIDE = {"LICENSE", "MANIFEST.in", "PKG-INFO", "README.md", "pyproject.toml", "setup.cfg"}

# Root ignores permissions, unless it gives that right up.
DROP = "-dac_override"
AS_USER = ["setpriv", f"--bounding-set={DROP}", f"--inh-caps={DROP}"] if os.geteuid() == 0 else []


def check(condition, what, detail=""):
    if not condition:
        sys.exit(f"FAILED: {what}\n{detail}")
    print(f"ok: {what}", flush=True)


def run(*command, cwd=None):
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHONPATH", "GIT_"))}
    done = subprocess.run(command, cwd=cwd, env=clean, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"FAILED: {command}\n{done.stdout}{done.stderr}")
    return done.stdout


def copy_checkout(source):
    """The files as they are now, committed or not, as a repository of their own."""
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.split("\0"):
        if (ROOT / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, source / name)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "Copy"]):
        run("git", *command, cwd=source)


def build(source, folder):
    """The wheel, made from the sdist; and the files of the package."""
    package = {p.relative_to(source).as_posix() for p in source.glob("torchbio/**/*.py")} | DATA
    script = "import sys; from setuptools import build_meta; build_meta.build_sdist(sys.argv[1])"
    run(sys.executable, "-c", script, folder, cwd=source)
    (sdist,) = folder.glob("*.tar.gz")
    with tarfile.open(sdist) as archive:
        names = {m.name.partition("/")[2] for m in archive if m.isfile()}
    odd = {n for n in names if ".egg-info/" not in n} ^ (package | BESIDE)
    check(not odd, "the sdist holds the package, what builds it, and nothing else", odd)

    run(*PIP, "wheel", *OFFLINE, "--no-deps", "--wheel-dir", folder, sdist)
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    odd = {n for n in names if ".dist-info/" not in n} ^ package
    check(not odd, "the wheel holds the modules, their data, and nothing else", odd)
    check(any(n.endswith("licenses/LICENSE") for n in names), "the wheel holds the licence")
    return wheel, package


def dependencies():
    """The installed distributions that torchbio declares, and those that they need in turn."""
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    waiting, found = [(Requirement(line), "") for line in declared], {}
    while waiting:
        wanted, extra = waiting.pop()
        if wanted.marker is None or wanted.marker.evaluate({"extra": extra}):
            each = metadata.distribution(wanted.name)
            for its_extra in ("", *wanted.extras):
                if (each.name, its_extra) not in found:
                    found[each.name, its_extra] = each
                    waiting += [(Requirement(line), its_extra) for line in each.requires or ()]
    return found.values()


def install(what, folder, links):
    """Into a new environment. With no index, pip fails if it wants to replace torch or the like."""
    venv.create(folder, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    for link in links:
        (site / link.name).symlink_to(link)
    run(*PIP, "--python", folder / "bin/python", "install", *OFFLINE, "--no-compile", what)
    assert all((site / link.name).is_symlink() for link in links), "pip replaced a dependency"
    return site


def make_read_only(folder):
    for path in (folder, *folder.rglob("*")):
        if not path.is_symlink():
            path.chmod(path.stat().st_mode & ~0o222)
    probe = subprocess.run([*AS_USER, "touch", folder / "probe"], capture_output=True)
    check(b"touch" in probe.stderr and probe.returncode, f"{folder.name} is read-only", probe)


def start(environment, **variables):
    work = tempfile.mkdtemp(dir=environment.parent)
    return subprocess.Popen(
        [*AS_USER, environment / "bin/torchbio", "train", "--epochs", "1", "--json"],
        cwd=work,
        env={"PATH": os.environ["PATH"], "OMP_NUM_THREADS": "1", **variables},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    output, errors = process.communicate()
    if process.returncode or "Warning" in errors:
        sys.exit(f"FAILED: {process.args}\n{output}{errors}")
    result = json.loads(output.splitlines()[-1])
    return result["engine"], result["accuracy"], result["sse"]


def contents(cache):
    return {path.name: path.read_bytes() for path in cache.iterdir()}


def train(first, second, folder):
    cache = folder / "cache"
    expected, other = map(finish, [start(e, TORCHBIO_CACHE=cache) for e in (first, second)])
    check(expected[0] == "fused" and expected[1] > 0.5, "it learns, on the fused engine", expected)
    check(other == expected, "two processes that compile at once agree", (expected, other))

    sound = contents(cache)
    cut, garbled, empty, *_ = cache.iterdir()
    cut.write_bytes(sound[cut.name][:100])
    garbled.write_bytes(sound[garbled.name][::-1])
    empty.write_bytes(b"")
    locked = shutil.copytree(cache, folder / "the damaged cache")
    make_read_only(locked)
    runs = {
        "a damaged cache, and no HOME": (first, {"TORCHBIO_CACHE": cache}),
        "a damaged cache that is read-only": (second, {"TORCHBIO_CACHE": locked}),
        "a file where the cache should be": (first, {"TORCHBIO_CACHE": cut}),
        "a read-only home": (second, {"HOME": locked}),
    }
    started = {what: start(where, **variables) for what, (where, variables) in runs.items()}
    for what, process in started.items():
        result = finish(process)
        check(result == expected, f"the same result with {what}", (expected, result))
    check(contents(cache) == sound, "the damaged cache is repaired")


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = folder / "source"
        copy_checkout(source)
        wheel, package = build(source, folder)
        tops = {(each, file.parts[0]) for each in dependencies() for file in each.files}
        links = {each.locate_file(top) for each, top in tops if top not in ("..", "__pycache__")}
        routes = {folder / "from-wheel": wheel, folder / "from-git": f"git+{source.as_uri()}"}
        for environment, what in routes.items():
            site = install(what, environment, links)
            files = {p.relative_to(site).as_posix() for p in site.glob("torchbio/**/*.*")}
            check(files == package, f"{environment.name} holds the package", files ^ package)
            make_read_only(environment)
        shutil.rmtree(source)
        train(*routes, folder)


if __name__ == "__main__":
    main()
