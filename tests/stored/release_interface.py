"""The script that listed the release's signatures, members, flags and config keys.

Like release_runs.py, it was run on commit 7083fa7 and is never to be run on a later one.
"""

import contextlib
import inspect
import io
import json
import shutil
from functools import reduce
from importlib import import_module
from pathlib import Path

import lightning_mirror
from lightning_mirror.cli import main as command

FOLDER = Path(__file__).parent / "release"
PLUGIN = [
    *("MirrorDataModule", "MirrorSelector", "MirrorSelector.select", "SequenceModel"),
    *(f"MirrorDataModule.{name}" for name in ("wrap", "from_series", "redraw")),
    *(f"MirrorDataModule.{name}" for name in ("mirrored", "unmirrored")),
]
CALLABLES = [
    *PLUGIN,
    *(f"pytorch_lightning.{name}" for name in PLUGIN),
    *("select_features", "check_fdr", "read_table", "lag_windows", "group_near_duplicates"),
    *(f"GroupGaussianMirror{name}" for name in ("", ".fit", ".transform", ".get_support")),
    *(f"Selection{name}" for name in ("", ".at", ".transform", ".to_frame", ".plot")),
    *(f"Selection.{name}" for name in ("save", "load", "combine")),
    *("FalseDiscoveryProportion.update", "Power.update", "attribution.shap_derivatives"),
    *(f"simulate.{name}" for name in ("factor_design", "linear_design", "even_design", "plant")),
]


def parameters(dotted_name):
    import_module("lightning_mirror.pytorch_lightning")
    found = reduce(getattr, dotted_name.split("."), lightning_mirror)
    # A metaclass may hide the constructor's signature behind its own.
    signature = inspect.signature(found.__init__ if isinstance(found, type) else found)
    return [one for one in signature.parameters.values() if one.name != "self"]


def described(parameter):
    default = {} if parameter.default is parameter.empty else {"default": repr(parameter.default)}
    return {"name": parameter.name, "kind": parameter.kind.name} | default


def select_flags():
    """Each flag, with its choices; or with none, or one value of the kind that it takes."""
    commands = import_module("lightning_mirror.cli.arguments").parser()._subparsers
    flags = {}
    for action in commands._group_actions[0].choices["select"]._actions:
        value = {int: "1", float: "0.2"}.get(action.type, "a")
        values = [] if action.nargs == 0 else list(action.choices or [value])
        flags |= {flag: values for flag in action.option_strings if action.dest != "help"}
    return flags


def main():
    print(f"Writing with {lightning_mirror.__file__}")
    interface = {
        "names": lightning_mirror.__all__,
        "signatures": {name: [*map(described, parameters(name))] for name in CALLABLES},
        "flags": select_flags(),
    }
    (FOLDER / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")
    configs = FOLDER / "configs"
    shutil.copytree(Path(lightning_mirror.__file__).parents[1] / "configs", configs)
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        command(["fit", "--print_config"])
    (configs / "printed.yaml").write_text(printed.getvalue())


if __name__ == "__main__":
    main()
