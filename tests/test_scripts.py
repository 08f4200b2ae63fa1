"""The set-up scripts, on a mock machine whose PATH holds no real apt, R or Python."""

import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
REAL = (
    "bash",
    "cat",
    "cksum",
    "find",
    "cp",
    "dirname",
    "env",
    "grep",
    "ls",
    "mkdir",
    "rm",
    "tee",
    "touch",
)
MOCKS = {
    "id": 'echo "${USER_ID:-0}"',
    "sudo": 'echo sudo >>"$M/log"; exec "$@"',
    "dpkg-query": 'grep -qx -- "${!#}" "$M/installed" && echo installed',
    "apt-get": """
        echo "apt-get $*" >>"$M/log"
        [ "$1" = install ] || exit 0
        version=${OLD_PYTHON:-3.11}
        for package; do
            echo "$package" >>"$M/installed"
            case $package in
                r-base-core) cp "$M/mocks/Rscript" "$M/bin" ;;
                python3-*) echo "python$version-${package#*-}" >>"$M/installed" ;;
                python3 | python3.11) cp "$M/mocks/python3" "$M/bin/$package" ;;
            esac
        done""",
    "Rscript": """
        case $* in
            *R.version*) echo "${R_VERSION:-4.2.2}" ;;
            *R.home*) echo "${R_PLACE:-/usr/lib/R}" ;;
            *mgcv*) grep -qx r-cran-mgcv "$M/installed" && echo TRUE ;;
            *survival*) grep -qx r-cran-survival "$M/installed" && echo TRUE ;;
        esac""",
    "python3": """
        case $* in
            *sys.exit*) [[ -z $OLD_PYTHON || $0 != */python3 ]] ;;
            *'base_prefix, sys.version'*) echo /usr 3.11 ;;
            *base_prefix*) echo /usr ;;
            *version_info*) echo python3.11 ;;
            '-m venv'*)
                echo "$0 $*" >>"$M/log"
                rm -rf "${!#}"; mkdir -p "${!#}/bin"
                cp "$0" "${!#}/bin/python"; cp "$0" "${!#}/bin/pip" ;;
            *' install '*)
                echo "$*" >>"$M/log"
                [ -z "$PIP_FAILS" ] && cp "$M/mocks/remgof" "${0%/*}" ;;
            *pytest*) echo "$* in $PWD with $REMGOF_DATA_DIR" >>"$M/log"; exit "${STATUS:-0}" ;;
            *sphinx*) echo "$* in $PWD" >>"$M/log"; exit "${STATUS:-0}" ;;
            *) echo "$*" >>"$M/log" ;;
        esac""",
    "remgof": 'echo "remgof $*" >>"$M/log"',
}
COMPILE = "-c from remgof_r.doctor import compile_kernels; compile_kernels()\n"
DEMO = "remgof demo --out out/demo --overwrite\n"


class Machine:
    """Debian with sudo, without R and Python, and a checkout with a space in its path."""

    def __init__(self, folder):
        self.folder, self.checkout = folder, folder / "my checkout"
        shutil.copytree(ROOT / "scripts", self.checkout / "scripts")
        (self.checkout / "remgof_r" / "bridge").mkdir(parents=True)
        for name in ("pyproject.toml", "setup.py", "remgof_r/bridge/versions.py"):
            (self.checkout / name).touch()
        (folder / "installed").touch()
        (folder / "mocks").mkdir()
        for name, body in MOCKS.items():
            (folder / "mocks" / name).write_text(f"#!{shutil.which('bash')}\n{body}\n")
            (folder / "mocks" / name).chmod(0o755)
        self.add("id", "sudo", "apt-get", "dpkg-query")
        for name in REAL:
            (folder / "bin" / name).symlink_to(shutil.which(name))

    def add(self, *names, to="bin"):
        (self.folder / to).mkdir(parents=True, exist_ok=True)
        for name in names:
            shutil.copy(self.folder / "mocks" / name, self.folder / to)

    def run(self, script, *arguments, status=0, **variables):
        """Return the commands that the script ran, and what it said."""
        (self.folder / "log").write_text("")
        done = subprocess.run(
            [self.checkout / "scripts" / script, *arguments],
            env={"PATH": str(self.folder / "bin"), "M": str(self.folder), **variables},
            cwd=self.folder,
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == status, done.stderr
        return (self.folder / "log").read_text(), done.stderr


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path.resolve())


@pytest.mark.parametrize("user", ["0", "1000"])
def test_bare_machine_is_set_up_once(machine, user):
    ran, said = machine.run("demo", USER_ID=user)
    for package in ("python3-venv", "r-base-core", "r-cran-mgcv", "r-base-dev"):
        assert package in ran
        assert package in said
    assert ("sudo" in ran) == (user != "0")
    assert ran.endswith("--editable .\n" + COMPILE + DEMO)
    assert machine.run("demo", USER_ID=user) == (DEMO, "")


def test_the_kernels_are_compiled_again_after_a_change_of_the_sources(machine):
    machine.run("demo")
    (machine.checkout / "remgof_r" / "new.py").write_text("x = 1")
    assert machine.run("demo") == (COMPILE + DEMO, "")


def test_tests_add_their_needs_and_pass_on_arguments_and_status(machine):
    machine.run("demo")
    ran, _ = machine.run("test", "-k", "a", status=3, STATUS="3", REMGOF_DATA_DIR="data")
    assert "--no-install-recommends r-cran-survival locales\n" in ran
    assert "--editable .[dev]\n" in ran
    assert "-m venv" not in ran
    assert ran.endswith(
        f"pytest -n 2 -m not slow -k a in {machine.checkout} with {machine.folder}/data\n"
    )
    assert machine.run("demo") == (DEMO, "")


def test_manual_is_built_strictly_and_a_failure_is_passed_on(machine):
    ran, said = machine.run("docs", "--quiet")
    assert "--editable .[dev]\n" in ran
    assert "-m sphinx --fail-on-warning " in ran
    assert ran.endswith(f" . out/manual --quiet in {machine.checkout}\n")
    assert "out/manual/index.html" in said
    assert machine.run("docs", status=1, STATUS="1")[1] == ""


def test_old_python_gets_a_newer_one_beside_it(machine):
    ran, _ = machine.run("demo", OLD_PYTHON="3.10")
    assert "python3.11 python3.11-venv python3.11-dev" in ran
    assert "bin/python3.11 -m venv" in ran


def test_without_root_the_command_is_named(machine):
    (machine.folder / "bin" / "sudo").unlink()
    ran, said = machine.run("demo", status=1, USER_ID="1000")
    assert ran == ""
    assert "apt-get install python3 " in said


def test_other_systems_are_told_what_to_install(machine):
    (machine.folder / "bin" / "apt-get").unlink()
    ran, said = machine.run("demo", status=1)
    assert ran == ""
    assert all(need in said for need in ("Python 3.11", "R 4", "mgcv"))


def test_r_from_elsewhere_is_left_alone(machine):
    machine.add("Rscript")
    ran, said = machine.run("demo", status=1, R_PLACE="/opt/R")
    assert "r-base" not in ran
    assert 'install.packages("mgcv")' in said


def test_wrong_r_home_is_named(machine):
    ran, said = machine.run("demo", status=1, R_HOME=str(machine.folder / "gone"))
    assert ran == ""
    assert "R_HOME" in said


def test_conda_brings_its_own_r_and_python(machine):
    prefix = machine.folder / "conda env"
    machine.add("python3", to="conda env/bin")
    (prefix / "bin" / "python3").rename(prefix / "bin" / "python")
    ran, said = machine.run("demo", status=1, CONDA_PREFIX=str(prefix))
    assert ran == ""
    assert "conda env create" in said

    machine.add("Rscript", to="conda env/bin")
    (machine.folder / "installed").write_text("r-cran-mgcv\n")
    ran, _ = machine.run("demo", CONDA_PREFIX=str(prefix))
    assert ran.startswith(f"{prefix}/bin/python -m venv --clear --system-site-packages")
    assert "apt-get" not in ran
    assert ran.endswith(DEMO)


def test_failed_installation_is_taken_up_again(machine):
    ran, _ = machine.run("demo", status=1, PIP_FAILS="1")
    assert DEMO not in ran
    assert machine.run("demo")[0].endswith("--editable .\n" + COMPILE + DEMO)


@pytest.mark.parametrize("lost", ["python", "pip"])
def test_half_made_environment_is_made_anew(machine, lost):
    machine.run("demo")
    (machine.checkout / ".venv" / "bin" / lost).unlink()
    active = f"{machine.checkout}/.venv/bin:{machine.folder}/bin"
    machine.add("python3", to="my checkout/.venv/bin")
    ran, _ = machine.run("demo", PATH=active)
    assert ran.startswith(f"{machine.folder}/bin/python3 -m venv")
    assert "--editable" in ran


def test_new_r_gets_a_newly_compiled_rpy2(machine):
    machine.run("demo")
    ran, _ = machine.run("demo", R_VERSION="4.5.0")
    assert ran.index("uninstall -qy rpy2") < ran.index("cache remove") < ran.index("--editable")


@pytest.mark.parametrize("change", ["pyproject", "place"])
def test_changed_project_is_installed_again(machine, change):
    machine.run("demo")
    if change == "pyproject":
        (machine.checkout / "pyproject.toml").write_text("# changed")
    else:
        machine.checkout = machine.checkout.rename(machine.folder / "moved")
    assert "--editable" in machine.run("demo")[0]


def test_conda_check_names_its_tools_if_both_are_missing(machine):
    assert "micromamba or conda" in machine.run("check-conda", status=1)[1]


def test_conda_check_replaces_no_environment_of_the_user(machine):
    shutil.copy(machine.folder / "mocks" / "remgof", machine.folder / "bin" / "conda")
    (machine.folder / "mine" / "env").mkdir(parents=True)
    ran, said = machine.run("check-conda", "--keep", "mine", status=1)
    assert ran == ""
    assert "Name another folder" in said
