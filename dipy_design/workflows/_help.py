"""The text of ``--help``: options in groups, with an example of each command.

It is made from ``_arguments.json``, so it is the same with every version of DIPY.
"""

import argparse
import re
import shutil
import textwrap
from typing import Any

#: Every option of every command, in the order of the help. Any other, which is one of
#: DIPY's names for an output file, comes last.
GROUPS = {
    "Common options": (
        "out_dir force participant_label select model denoise rician noise_map regions "
        "save_metrics minutes n_volumes b_max b_max_range snr metrics formats"
    ),
    "The study": (
        "metric effect between_subjects region_voxels paired between_visits alpha "
        "power overhead voxel_size voxel_sizes"
    ),
    "Tissue": "tissue tissue_values pilot snr_from_pilot f_range n_tissue",
    "Scanner": "tr echo_times te t2 excitations gradient b0_scatter",
    "The model and its fit": (
        "mean_signal n_directions directional order fit_method no_upper_bound fwhm "
        "n_reweights constraints min_mk_i limit_ufa no_water labels prior shrinkage "
        "diso f_max t2_tissue t2_water sigma noise n_burn n_samples n_trials"
    ),
    "Limits on the protocol": (
        "b_min n_b0 min_b0 n_shells shell_sizes shapes allow_low_rank fixed also free "
        "criterion"
    ),
    "Comparing and shortening": (
        "compare compare_snr compare_te keep maps monte_carlo deviation"
    ),
    "Reading a scan and its table": (
        "bvec bdeltas scheme_bdeltas series exclude image bvec_axes keep_b "
        "b0_threshold shells source_format target_format"
    ),
    "Correcting a scan": (
        "level outliers eddy_outliers repair_dark n_coils grad_dev no_checks"
    ),
    "Running": (
        "tensor_format no_report num_threads scheduler seed log_level log_file version "
        "help"
    ),
    "As in DIPY's commands": "npeaks extract_pam_values mix_names out_strat",
}
_SCAN = "dwi.nii.gz dwi.bval dwi.bvec mask.nii.gz"
EXAMPLES = {
    "dipy_design_bids": "qsiprep derivatives/dki participant",
    "dipy_design_convert": "dwi.bval dwi.b --image dwi.nii.gz",
    "dipy_design_dki": "--minutes 8 --tr 3600 --snr 20 --formats siemens",
    "dipy_design_dki_fwe": "--n_volumes 150 --snr 25 --out_dir protocol",
    "dipy_design_dti": "--n_volumes 32 --b_max 1000 --out_dir protocol",
    "dipy_design_evaluate": "dwi.bval dwi.bvec --snr 25 --compare UK_Biobank",
    "dipy_design_kopt": "--n_volumes 45 --order 4 --out_dir protocol",
    "dipy_design_power": "dwi.bval dwi.bvec --metric mk --effect 0.05 --snr 20",
    "dipy_design_qti": "--n_volumes 100 --shapes LTE STE --out_dir protocol",
    "dipy_fit_dki_ais": f"{_SCAN} --denoise --out_dir maps",
    "dipy_fit_dki_fwe": f"{_SCAN} --out_dir maps",
    "dipy_fit_hot": f"{_SCAN} --order 6 --out_dir maps",
    "dipy_fit_qti_iwlls": f"{_SCAN} --bdeltas dwi.bdelta",
}
_INDENT, _WIDEST = 28, 100
#: An argument as it is typed, and its meaning.
Line = tuple[str, str]


def summary(entry: dict[str, Any]) -> str:
    return "\n".join(entry["doc"][: entry["doc"].index("Parameters")]).strip()


def sections(
    entry: dict[str, Any], actions: list[argparse.Action]
) -> dict[str, list[Line]]:
    """The lines of a command's `actions`, by the title of their group."""
    places = {name: title for title, names in GROUPS.items() for name in names.split()}
    order = {name: k for k, name in enumerate(places)}
    entries = re.findall(r"(?m)^(\w+) : .*\n((?: .*\n?)+)", "\n".join(entry["doc"]))
    texts = {name: " ".join(text.split()) for name, text in entries}
    found: dict[str, list[Line]] = {title: [] for title in ("Arguments", *GROUPS)}

    def name_of(action: argparse.Action) -> str:
        return [action.dest, *action.option_strings][-1].lstrip("-")

    for action in sorted(actions, key=lambda x: order.get(name_of(x), len(order))):
        name = name_of(action)
        text = texts.get(name) or action.help or ""
        if not action.option_strings:
            found["Arguments"].append((name, text))
        elif name == action.dest or name in places:  # and not a second spelling
            default = entry["defaults"].get(name)
            if default not in (None, "") and default is not False:
                shown = " ".join(map(str, default)) if action.nargs == "*" else default
                text += f" (default: {shown})"
            value = "" if action.nargs == 0 else f" {action.metavar or 'str'}"
            typed = f"--{name}{value}{' ...' * (action.nargs == '*')}"
            found[places.get(name, [*GROUPS][-1])].append((typed, text))
    return {title: lines for title, lines in found.items() if lines}


def help_text(entry: dict[str, Any], actions: list[argparse.Action]) -> str:
    width = max(min(shutil.get_terminal_size().columns, _WIDEST), 2 * _INDENT)
    command = entry["command"]
    parts = [
        " ".join(["usage:", command, *entry["required"], "[options]"]),
        *(textwrap.fill(part, width) for part in summary(entry).split("\n\n")),
        f"Example:\n  {command} {EXAMPLES[command]}",
    ]
    for title, lines in sections(entry, actions).items():
        wrapped = (
            textwrap.fill(
                text,
                width,
                initial_indent=f"  {typed} ".ljust(_INDENT),
                subsequent_indent=" " * _INDENT,
                break_on_hyphens=False,
            )
            for typed, text in lines
        )
        parts.append("\n".join([f"{title}:", *wrapped]))
    return "\n\n".join([*parts, "\n".join(entry["references"])]) + "\n"
