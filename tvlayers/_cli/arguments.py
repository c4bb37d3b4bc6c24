"""The commands and their options."""

import os
import re
import sys
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from .._catalogue import DATA_TERMS, MODELS
from . import values
from .files import FORMATS, MAX_PIXELS, format_for, format_named, is_collection, split_name
from .files.memory import DEFAULT_SHARE

LEARNED = "learned"  # the pretrained nets, which have no weights to give and only denoise

_UNITS = """\
Weights mean the same at every bit depth: they are fractions of the range from
black to white, so --lam 0.1 is 25.5 levels of an 8-bit file and 6553.5 of a
16-bit one. Floats, 32- or 64-bit integers and NIfTI have no white: there a
weight is in the units of the data. --range states another range, such as 4095
for 12 bits in a 16-bit file. Automatic weights follow the data's own range."""

_EXAMPLES = """\
examples:
  tvlayers denoise noisy.png clean.png
  tvlayers denoise noisy.png clean.png --model learned
  tvlayers denoise photos/ clean/ --model rof --lam 0.1
  tvlayers denoise in.zarr out.zarr --dims 3 --memory 2G
  tvlayers deblur soft.jpg sharp.jpg --gaussian 2
  tvlayers deblur cells.tif sharp.tif --dims 3 --gaussian 3,1,1 --fidelity poisson \\
      --background 100 --bounds 0,inf --dtype float32
  tvlayers inpaint scratched.tif mended.tif --mask scratches.png
  tvlayers decompose cloth.png parts/"""

# Options that only some commands have.
_ABSENT = dict.fromkeys(("s", "sigma", "method", "bregman", "kernel"))
_DTYPES = (
    *(f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("u", "")),
    *(f"float{bits}" for bits in (16, 32, 64)),
)


def parse(argv: Sequence[str] | None) -> Namespace:
    parser = ArgumentParser(
        prog="tvlayers",
        description="Restore and split images with total-variation models.\n"
        "Reads and writes PNG, JPEG, BMP, WebP, TIFF, NIfTI, Zarr and .npy.",
        epilog=f"{_EXAMPLES}\n\n{_UNITS}",
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"tvlayers {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add in (_add_denoise, _add_deblur, _add_inpaint, _add_decompose, _add_check):
        add(commands)
    arguments, unknown = parser.parse_known_args(_negatives_joined(argv), Namespace(**_ABSENT))
    if problem := f"unrecognized arguments: {' '.join(unknown)}" if unknown else _clash(arguments):
        commands.choices[arguments.command].error(problem)
    return arguments


def _negatives_joined(argv: Sequence[str] | None) -> list[str]:
    """Join a negative value to its option, as argparse would take `-1,1` for an option."""
    words: list[str] = []
    for word in sys.argv[1:] if argv is None else argv:
        if words[-1:] in (["--bounds"], ["--background"]) and re.match(r"-([\d.]|inf)", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _model_name(text: str) -> str:
    """Accept a model as the layer or the function spells it too: TVStokes, tv_stokes."""
    letters = text.lower().replace("_", "").replace("-", "")
    return next((name for name in (*MODELS, LEARNED) if name.replace("-", "") == letters), text)


def _with_any_data_term() -> list[str]:
    return [name for name, model in MODELS.items() if model.any_data_term]


def _with_exponent(names: Iterable[str]) -> str:
    return " or ".join(name for name in names if name != LEARNED and "s" in MODELS[name].weights)


def _add_denoise(commands: Any) -> None:
    own = _command(commands, "denoise", "remove noise", "rof", [*MODELS, LEARNED])
    _add_sigma(own)
    own.add_argument(
        "--method",
        choices=("sure", "discrepancy"),
        help="rule that chooses the weights when none is given (default: sure)",
    )
    own.add_argument(
        "--bregman",
        type=values.count,
        metavar="N",
        help="extra rounds that restore contrast; use with a larger weight",
    )
    _add_mask(own)


def _add_deblur(commands: Any) -> None:
    own = _command(commands, "deblur", "undo a known blur", "rof", _with_any_data_term())
    _add_sigma(own)
    blur = own.add_mutually_exclusive_group(required=True)
    blur.add_argument(
        "--gaussian",
        type=values.widths,
        metavar="SIGMA",
        help="Gaussian blur with this standard deviation in pixels, or with one per axis: Z,Y,X",
    )
    blur.add_argument(
        "--disk", type=values.positive, metavar="RADIUS", help="defocus with this radius, in pixels"
    )
    blur.add_argument(
        "--motion",
        type=values.motion,
        metavar="LENGTH[,ANGLE]",
        help="straight motion, in pixels and degrees anticlockwise from horizontal",
    )
    blur.add_argument(
        "--kernel",
        type=Path,
        metavar="FILE",
        help="picture or .npy of a blurred point, centred at index size // 2; its sum is set to 1",
    )
    _add_mask(own)


def _add_inpaint(commands: Any) -> None:
    own = _command(commands, "inpaint", "fill holes and scratches", "tv2", _with_any_data_term())
    holes = own.add_mutually_exclusive_group(required=True)
    holes.add_argument(
        "--mask",
        type=Path,
        metavar="FILE",
        help="picture that is white where IN is to be filled and black elsewhere; the other "
        "pixels stay as they are, unless a weight is given",
    )
    holes.add_argument("--nan", action="store_true", help="fill the NaN and infinite pixels")


def _add_decompose(commands: Any) -> None:
    own = _command(
        commands,
        "decompose",
        "split into cartoon and residual texture; infconv adds smooth shading",
        "rof",
        list(MODELS),
        detail="\nThe name of each part is added to OUT: parts.png gives parts-cartoon.png.",
    )
    _add_mask(own)


def _add_mask(group: Any) -> None:
    group.add_argument(
        "--mask",
        type=Path,
        metavar="FILE",
        help="picture that is white where IN is bad, such as at dead or saturated pixels, and "
        "black elsewhere; they are left out of the data, and filled",
    )


def _add_check(commands: Any) -> None:
    purpose = "compare each model's kernels with plain torch, and time both"
    parser = commands.add_parser(
        "check",
        help=purpose,
        description=f"{purpose.capitalize()}. Exits with status 1 if any differ.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--device", type=values.device, help="cpu, cuda, cuda:1, ... (default: a GPU, or else cpu)"
    )
    parser.add_argument(
        "--model",
        type=_model_name,
        choices=[*MODELS, LEARNED],
        action="append",
        metavar="NAME",
        help=f"{', '.join(MODELS)} or {LEARNED}; may be repeated (default: all)",
    )


def _add_sigma(group: Any) -> None:
    group.add_argument(
        "--sigma",
        type=values.positive,
        help="standard deviation of the noise, in the units of the weights (default: estimated)",
    )


def _command(
    commands: Any, name: str, purpose: str, model: str, models: list[str], detail: str = ""
) -> Any:
    """Add a command with the common options, and return the group for its own."""
    parser = commands.add_parser(
        name,
        help=purpose,
        usage="%(prog)s IN OUT [options]",
        description=f"{purpose.capitalize()}.{detail}",
        epilog=_UNITS,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "input", type=Path, metavar="IN", help="an image, a Zarr store, or a folder of those"
    )
    parser.add_argument(
        "output",
        metavar="OUT",
        help="a file or a .zarr store, whose extension picks the format, or a folder",
    )
    own = parser.add_argument_group(name)
    _add_model_options(parser.add_argument_group("model"), model, models)
    _add_data_options(parser.add_argument_group("data"))
    _add_file_options(parser.add_argument_group("files"))
    _add_solver_options(parser.add_argument_group("running"))
    return own


def _add_model_options(group: Any, default: str, names: list[str]) -> None:
    group.add_argument(
        "--model",
        type=_model_name,
        choices=names,
        default=default,
        metavar="NAME",
        help=f"{', '.join(names)} (default: {default})",
    )
    group.add_argument(
        "--lam",
        type=values.non_negative,
        help="weight of the first-order term; larger is smoother (default: from the image)",
    )
    group.add_argument(
        "--mu",
        type=values.non_negative,
        help="weight of the second-order term; a weight left out keeps its usual ratio to the "
        "one given",
    )
    if takers := _with_exponent(names):
        group.add_argument("--s", type=values.non_negative, help=f"exponent of {takers}")
    group.add_argument(
        "--range",
        type=values.positive,
        metavar="LEVELS",
        help="the step from black to white that weights are fractions of",
    )
    group.add_argument(
        "--couple-channels", action="store_true", help="let the channels share their edges"
    )
    group.add_argument(
        "--dims",
        type=int,
        choices=(1, 2, 3, 4),
        help="1: signals or rows; 2: images, a stack slice by slice; 3: a stack as a volume; "
        "4: a series of volumes as a whole "
        "(default: 2, or 1 for a 1-D array, or 3 for a NIfTI volume)",
    )
    group.add_argument(
        "--spacing",
        type=values.spacing,
        metavar="Z,Y,X",
        help="size of a pixel along each of the --dims axes (default: 1, or from a NIfTI header)",
    )


def _add_data_options(group: Any) -> None:
    group.add_argument(
        "--fidelity",
        choices=tuple(DATA_TERMS),
        default="l2",
        help="data term (default: l2); l1 is for salt-and-pepper noise (try --lam 0.7) and poisson "
        "for counts; their weights have no unit",
    )
    group.add_argument(
        "--background",
        type=values.number_or_path,
        metavar="LEVEL|FILE",
        help="what was added to the pixel values, such as a camera's offset or a dark frame; the "
        "result is without it",
    )
    group.add_argument(
        "--bounds",
        type=values.bounds,
        metavar="LOW,HIGH",
        help="solve within these pixel values; 0,inf keeps the result from going negative",
    )


def _add_file_options(group: Any) -> None:
    group.add_argument("--overwrite", action="store_true", help="replace existing files")
    group.add_argument(
        "--format",
        type=str.lower,
        choices=[suffix[1:] for known in FORMATS for suffix in known.suffixes],
        metavar="EXT",
        help="extension of the files written into a folder (default: the format of each input)",
    )
    group.add_argument(
        "--dtype",
        choices=_DTYPES,
        metavar="TYPE",
        help="number type of the output, such as uint16 or float32; the values are not rescaled "
        "(default: that of the input)",
    )
    group.add_argument(
        "--quality",
        type=values.quality,
        metavar="1..100",
        help="of JPEG and lossy WebP output (default: 95)",
    )
    group.add_argument(
        "--channel-axis",
        type=values.channel_axis,
        default="auto",
        metavar="AXIS",
        help="of a .npy or plain Zarr input, or 'none' (default: the last, if it is spare "
        "and at most 4 long)",
    )
    group.add_argument(
        "--max-pixels",
        type=values.count,
        metavar="N",
        help=f"refuse larger inputs, all slices counted (default: {MAX_PIXELS}, and no limit "
        "for TIFF, Zarr and .npy)",
    )


def _add_solver_options(group: Any) -> None:
    group.add_argument(
        "--device", type=values.device, default="cpu", help="cpu (default), cuda, cuda:1, mps, ..."
    )
    group.add_argument(
        "--memory",
        type=values.size,
        metavar="SIZE",
        help="most working memory, such as 500M or 2G; a volume that needs more is solved in "
        f"chunks (default: {100 * DEFAULT_SHARE:g}%% of what is free)",
    )
    group.add_argument(
        "--iterations",
        type=values.count,
        metavar="N",
        help="exactly N; with --tol, at most N (default: the layer's own schedule)",
    )
    group.add_argument("--tol", type=values.positive, help="stop at this relative duality gap")
    group.add_argument("-q", "--quiet", action="store_true", help="print only errors and warnings")


def writes_folder(arguments: Namespace) -> bool:
    output = arguments.output
    if is_collection(arguments.input):
        return True
    if (kind := format_for(Path(output))) and kind.is_folder:
        return False
    return os.path.isdir(output) or output.endswith(("/", os.sep)) or not Path(output).suffix


def _clash(arguments: Namespace) -> str | None:
    """Return why these options cannot go together, or None if they can."""
    if arguments.command == "check":
        return None
    model_clash = _learned_clash if arguments.model == LEARNED else _model_clash
    return model_clash(arguments) or _file_clash(arguments)


def _learned_clash(arguments: Namespace) -> str | None:
    names = ("lam", "mu", "s", "method", "bregman", "spacing", "bounds")
    given = {name: getattr(arguments, name) is not None for name in names} | {
        "couple-channels": arguments.couple_channels,
        f"fidelity {arguments.fidelity}": arguments.fidelity != "l2",
        f"dims {arguments.dims}": arguments.dims not in (None, 2),
    }
    if option := next((name for name in given if given[name]), None):
        return f"--model {LEARNED} has no --{option}; it denoises images, as strongly as --sigma"
    return None


def _model_clash(arguments: Namespace) -> str | None:
    model = MODELS[arguments.model]
    given = [name for name in ("lam", "mu") if getattr(arguments, name) is not None]
    for name in given:
        if name not in model.weights:
            return f"--model {arguments.model} has no --{name}; its weight is --{model.weights[0]}"
    if arguments.s is not None and "s" not in model.weights:
        return f"--s applies only to --model {_with_exponent(MODELS)}"
    if given and (arguments.sigma or arguments.method):
        chooser = "--sigma" if arguments.sigma else "--method"
        return f"{chooser} serves to choose the weights, so it cannot go with --{given[0]}"
    if arguments.spacing and arguments.dims and len(arguments.spacing) != arguments.dims:
        return f"--spacing needs {arguments.dims} numbers for --dims {arguments.dims}"
    return _data_clash(arguments, weighted=bool(given))


def _data_clash(arguments: Namespace, weighted: bool) -> str | None:
    model = MODELS[arguments.model]
    fidelity = None if arguments.fidelity == "l2" else f"--fidelity {arguments.fidelity}"
    if not model.any_data_term and (fidelity or arguments.bounds):
        return f"--model {arguments.model} has no {fidelity or '--bounds'}"
    changes_all = fidelity or (arguments.background is not None and "--background")
    if arguments.command == "inpaint" and changes_all and not weighted:
        return f"{changes_all} needs a weight here: without one, the good pixels stay as they are"
    term = DATA_TERMS[arguments.fidelity]
    if fidelity and not (weighted or term.nonnegative):  # `tune` knows Gaussian noise and counts
        return f"{fidelity} has no automatic weight; try --{model.weights[0]} 0.7"
    if term.degree != 2 and arguments.range:
        return f"--range does not apply to {fidelity}, whose weights have no unit"
    if fidelity and arguments.bregman:
        return f"--bregman does not apply to {fidelity}"
    if term.nonnegative and arguments.bounds and arguments.bounds[1] <= 0:
        return f"{fidelity} needs --bounds that reach above zero"
    return None


def _file_clash(arguments: Namespace) -> str | None:
    if not arguments.output:
        return "OUT is empty"
    suffix = split_name(Path(arguments.output))[1]
    if writes_folder(arguments):
        if format_for(Path(arguments.output)) and not is_collection(Path(arguments.output)):
            return f"OUT must be a folder here, and {arguments.output} names an image"
        target = format_named(f".{arguments.format}")
    elif arguments.format:
        return "--format is for output into a folder; the extension of OUT picks its format"
    elif not (target := format_for(Path(arguments.output))):
        known = ", ".join(known.suffixes[0] for known in FORMATS)
        return f"{arguments.output}: cannot write {suffix} files; choose from {known}"
    if arguments.quality and target and not target.has_quality:
        return f"--quality applies to JPEG and WebP, not to {target.name}"
    return None
