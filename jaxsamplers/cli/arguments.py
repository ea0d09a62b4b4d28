"""The command line's grammar. It imports no JAX, so help and mistakes are answered at once."""

import argparse
import math
from collections.abc import Callable, Sequence
from typing import NoReturn

import jaxsamplers

_METHODS = (
    "auto (the default), restore, brownian-restore, adaptive-restore, coupled-bps, coupled-boomerang, "
    "coupled-coordinate, coupled-hmc or kkt"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxsamplers: error: {message} (see {self.prog} --help)\n")


def _whole(least: int, most: int = 2**31 - 1) -> Callable[[str], int]:
    def convert(text: str) -> int:
        number = _number(text)
        if not (number.is_integer() and least <= number <= most):
            raise argparse.ArgumentTypeError(f"must be a whole number from {least} to {most:,}, not {text!r}")
        return int(number)

    return convert


def _positive(text: str) -> float:
    if not 0 < _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")
    return float(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _address(text: str) -> str:
    host, _, port = text.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise argparse.ArgumentTypeError(f"must be HOST:PORT, not {text!r}")
    return text


def _add_run_options(run: argparse.ArgumentParser) -> None:
    run.add_argument(
        "target",
        metavar="NAME_OR_FILE",
        help="an example, or a Python file that defines logdensity and initial_position, or a model: NumPyro's, PyMC's "
        "or a FeynmanKac",
    )
    what = run.add_argument_group("what to run")
    what.add_argument("--method", help=_METHODS)
    size = what.add_mutually_exclusive_group()
    size.add_argument("--ess", type=_positive, metavar="N", help="effective sample size to aim at (default 10000)")
    size.add_argument("--replicates", type=_whole(1), metavar="N", help="number of replicates, in place of --ess")
    what.add_argument("--data", metavar="NAME", help="fit each data set in this variable of the file, by estimate_many")
    what.add_argument("--draws", type=_whole(0), metavar="N", help="draws to keep (default 4000), or perfect paths")
    what.add_argument("--particles", type=_whole(2), metavar="N", help="for a FeynmanKac model (default: by a pilot)")
    what.add_argument("--seed", type=_whole(0, 2**32 - 1), default=0, metavar="N", help="random seed (default 0)")
    what.add_argument("--x64", action="store_true", help="compute in float64")
    files = run.add_argument_group("files")
    files.add_argument("--out", metavar="FILE", help="save the result as an .npz, for jaxsamplers.load")
    files.add_argument("--checkpoint", metavar="FILE", help="save progress here, and resume from it if it exists")
    files.add_argument("--checkpoint-every", type=_positive, metavar="SECONDS", help="between saves (default 60)")
    files.add_argument("--no-cache", action="store_true", help="keep no compiled programs in the user's cache folder")
    where = run.add_argument_group("where to run")
    where.add_argument("--devices", type=_whole(1, 4096), metavar="N", help="devices or CPU cores (default: all)")
    where.add_argument("--lanes", type=_whole(1), metavar="N", help="replicates at once on each device")
    where.add_argument("--distributed", action="store_true", help="share the run among the tasks of a cluster job")
    where.add_argument("--coordinator", type=_address, metavar="HOST:PORT", help="process 0's, without a scheduler")
    where.add_argument("--processes", type=_whole(1), metavar="N", help="how many there are, without a scheduler")
    where.add_argument("--process-id", type=_whole(0), metavar="I", help="this one's, from 0, without a scheduler")
    run.add_argument("--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: on a terminal)")


def _add_race_options(race: argparse.ArgumentParser) -> None:
    race.add_argument("target", metavar="NAME_OR_FILE", help="an example or a Python file, as for run")
    race.add_argument(
        "--methods",
        type=lambda text: [name.strip() for name in text.split(",")],
        default=["auto", "nuts"],
        metavar="A,B",
        help="nuts, and any that run's --method takes (default auto,nuts)",
    )
    race.add_argument("--ess", type=_positive, default=4000.0, metavar="N", help="of the longest runs (default 4000)")
    race.add_argument("--time-limit", type=_positive, default=600.0, metavar="SECONDS", help="for each method (600)")
    race.add_argument("--seed", type=_whole(0, 2**32 - 1), default=0, metavar="N", help="random seed (default 0)")
    race.add_argument("--x64", action="store_true", help="compute in float64")
    race.add_argument("--out", default="race", metavar="FOLDER", help="for race.json and race.png (default race)")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="jaxsamplers", description="Monte Carlo without burn-in, on JAX.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxsamplers {jaxsamplers.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{run,show,compare,race,list}")
    for name, purpose in (
        ("run", "estimate a built-in example, or the model in a Python file"),
        ("show", "print a result that --out saved"),
        ("compare", "compare saved results by their evidence"),
        ("race", "compare methods, and NUTS, on one model"),
        ("list", "list the built-in examples"),
    ):
        command = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False
        )
        command.add_argument("--json", action="store_true", help="print JSON in place of a table")
        command.add_argument("--traceback", action="store_true", help="show an error's whole traceback")
    _add_run_options(commands.choices["run"])
    _add_race_options(commands.choices["race"])
    commands.choices["show"].add_argument("file", metavar="FILE")
    commands.choices["compare"].add_argument("files", metavar="FILE", nargs="+", help="two or more that --out saved")
    options = parser.parse_args(argv)
    if options.command == "run" and (mistake := _conflict(options)):
        commands.choices["run"].error(mistake)
    return options


def _conflict(options: argparse.Namespace) -> str | None:
    given = [value is not None for value in (options.coordinator, options.processes, options.process_id)]
    if any(given) and not (all(given) and options.distributed):
        return "--coordinator, --processes and --process-id go together, with --distributed"
    if all(given) and options.process_id >= options.processes:
        return f"--process-id counts from 0, so it must be below {options.processes}"
    if options.checkpoint_every is not None and options.checkpoint is None:
        return "--checkpoint-every needs --checkpoint"
    return None
