import inspect
import os
import re
import signal
import subprocess
import sys
import tomllib
from functools import partial
from importlib.metadata import EntryPoint
from pathlib import Path

import pytest
from dipy.workflows.base import IntrospectiveArgumentParser
from dipy.workflows.workflow import Workflow

import dipy_design
from dipy_design import workflows
from dipy_design.workflows import _arguments, _help
from tests.workflows.conftest import FLOWS


@pytest.mark.parametrize("name", FLOWS)
def test_help_and_version(command, name):
    flow = getattr(workflows, FLOWS[name])()
    assert isinstance(flow, Workflow)
    IntrospectiveArgumentParser().add_workflow(flow)
    text = command(name, "--help").out
    assert ("--out_dir" in text or "output_dir" in text) and "None)" not in text
    assert dipy_design.__version__ in command(name, "--version").out
    project = Path(__file__).parents[2] / "pyproject.toml"
    target = tomllib.loads(project.read_text("utf-8"))["project"]["scripts"][name]
    assert callable(EntryPoint(name, target, "console_scripts").load())


@pytest.mark.parametrize("name", FLOWS)
def test_help_has_an_example_and_every_option_in_its_group(command, name):
    text = command(name, "--help").out
    _arguments.parse(FLOWS[name], _help.EXAMPLES[name].split())
    options = list(inspect.signature(getattr(workflows, FLOWS[name]).run).parameters)
    grouped = " ".join(_help.GROUPS.values()).split()
    for option in options[1:]:
        assert re.search(rf"(?m)^  (--)?{option} ", text), option
        assert f"--{option} " not in text or option in grouped or "out_" in option
    if name == "dipy_fit_dki_ais":
        listed = re.findall(r"(?m)^  --(\w+)", text)
        assert "denoise" in listed[:5] and all(x[:4] == "out_" for x in listed[-19:])


def test_the_stored_arguments_are_the_workflows():
    stored = _arguments.STORED.read_text(encoding="utf-8")
    assert stored == _arguments.described(), f"run python -m {_arguments.__name__}"


@pytest.mark.parametrize("word", ["--help", "--mistyped"])
def test_help_and_typing_errors_wait_for_no_large_import(word):
    code = (
        "import atexit, sys; from dipy_design.workflows._cli import fit_dki_ais;"
        "atexit.register(lambda: print(*sys.modules)); fit_dki_ais()"
    )
    done = subprocess.run([sys.executable, "-c", code, word], capture_output=True)
    modules = set(done.stdout.decode().splitlines()[-1].split())
    assert "dipy.workflows.base" in modules and not modules & {"scipy", "nibabel"}


def test_no_report(command, scans):
    files = command("dipy_fit_hot", *scans["dki"], "--no_report").report["files"]
    assert "md.nii.gz" in files and not {"maps.png", "report.html"} & set(files)


def test_an_installed_command_fails_with_one_line(tmp_path):
    script = Path(sys.executable).with_name("dipy_design_dki")
    done = subprocess.run(
        [script, "--snr", "0"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 1 and not done.stdout and not list(tmp_path.iterdir())
    assert done.stderr == "error: snr must be a finite number above 0, not 0.0\n"


def test_logging_options(command, scans):
    quiet = command("dipy_fit_hot", *scans["dki"], "--log_level", "warning")
    assert not quiet.out
    command("dipy_fit_hot", *scans["dki"], "--force", "--log_file", "log.txt")
    assert "Fitted 216 voxels" in Path("log.txt").read_text()


def test_none_as_a_value(command, refused, scans):
    run = command("dipy_fit_hot", *scans["dki"][:3], "none", "--save_metrics", "none")
    assert "ga.nii.gz" in run.report["files"]
    refused("b_min needs a value", "dipy_design_qti", "--b_min", "none", status=2)


def test_mistyped_arguments(refused, scans):
    refused("b_max is in s/mm²", "dipy_fit_hot", *scans["dki"], "--b_max", 1.2e9)
    refused("--n_volumes", "dipy_design_dki", "--n_volumes", "many", status=2)
    refused("in quotes", "dipy_fit_dki_ais", *scans["dki"], "extra", status=2)


def test_a_log_in_a_new_output_folder(command, scans):
    command("dipy_fit_hot", *scans["dki"], "--no_report", "--log_file", "out/log.txt")
    assert "Fitted 216 voxels" in Path("out/log.txt").read_text()


def test_force_removes_another_commands_files(command):
    quick = "--n_volumes", 60, "--n_tissue", 30, "--n_trials", 0, "--force"
    assert (command("dipy_design_qti", *quick).folder / "scheme.bdelta").exists()
    assert not (command("dipy_design_dti", *quick).folder / "scheme.bdelta").exists()


def started(scans, folder, *words, **settings):
    script = Path(sys.executable).with_name("dipy_fit_dki_ais")
    line = [script, *scans["dki"], "--out_dir", "out", "--no_report", *words]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(line, cwd=folder, **pipes, **settings)


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
class TestUnderStress:
    @pytest.mark.parametrize("words", [(), ("--help",)])
    def test_a_closed_pipe(self, scans, tmp_path, words):
        with started(scans, tmp_path, *words) as process:
            process.stdout.close()
            assert not process.stderr.read() and process.wait() == 0

    @pytest.mark.parametrize("stem", ["dki_tensors", "pam"])
    def test_a_failed_write_names_its_file(self, scans, tmp_path, stem):
        import resource

        def limit():
            resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))

        with started(
            scans, tmp_path, "--save_metrics", stem, preexec_fn=limit
        ) as process:
            (line,) = process.communicate()[1].splitlines()
        assert line.startswith(f"error: out/{'peaks' if stem == 'pam' else stem}")
        assert process.returncode == 1 and not list(tmp_path.iterdir())

    def test_ctrl_c_during_the_imports(self, scans, tmp_path):
        environment = {**os.environ, "PYTHONPROFILEIMPORTTIME": "1"}
        heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # jobs ignore it
        with started(scans, tmp_path, env=environment, preexec_fn=heed) as process:
            next(line for line in process.stderr if "numpy" in line)
            process.send_signal(signal.SIGINT)
            lines = [x for x in process.stderr if not x.startswith("import time")]
        assert lines == ["error: interrupted\n"] and process.returncode == 130
