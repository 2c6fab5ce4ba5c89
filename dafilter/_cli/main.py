"""Parse the command line. Nothing heavy is imported before a command needs it."""

import argparse
import gc
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import dafilter
from dafilter._cli.pipes import forgive_closed_pipes
from dafilter._support.errors import DafilterError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"dafilter: error: {message}. See '{self.prog} --help'.\n")


def _parser() -> argparse.ArgumentParser:
    description = (
        "Ensemble data assimilation: cycle a model (run), calibrate a simulator (calibrate), or "
        "analyse a model's own files (analyse). 'dafilter new' starts each."
    )
    parser = _Parser(prog="dafilter", description=description)
    parser.add_argument("--version", action="store_true", help="print the version")
    parser.add_argument("--debug", action="store_true", help="show the traceback of an error")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    run = commands.add_parser("run", help="run a case and store the result as netCDF")
    _add_case_arguments(run)
    run.add_argument("--filter", metavar="NAME", help="replace the whole [filter] table")
    run.add_argument("--plot", metavar="FILE", help="also draw the result, say to run.png")

    run.add_argument("--resume", action="store_true", help="continue from the last checkpoint")
    run.add_argument(
        "--checkpoint-seconds", metavar="S", type=float, help="between checkpoints; default: 30"
    )

    forecast = commands.add_parser("forecast", help="forecast from a stored run's last analysis")
    _add_case_arguments(forecast)
    forecast.add_argument(
        "--from", dest="start", metavar="FILE", required=True, help="the result of 'dafilter run'"
    )

    calibrate = commands.add_parser("calibrate", help="find the posterior of a case's parameters")
    _add_case_arguments(calibrate)
    calibrate.add_argument("--runs", metavar="N", type=int, help="the budget of simulator runs")
    calibrate.add_argument("--resume", action="store_true", help="go on from the runs made so far")

    analyse = commands.add_parser("analyse", help="make one analysis of a model's own files")
    analyse.add_argument("case", metavar="CASE", help="a TOML file")
    analyse.add_argument(
        "-o", "--out", metavar="FOLDER", required=True, help="for the analysed files"
    )
    _add_set(analyse, "change one key of the case, such as observations.file=today.csv")
    analyse.add_argument("--filter", metavar="NAME", help="replace the whole [filter] table")
    analyse.add_argument("--overwrite", action="store_true", help="replace an earlier analysis")
    _add_workers(analyse)
    analyse.add_argument("-q", "--quiet", action="store_true", help="print only problems")

    sweep = commands.add_parser("sweep", help="run filters × settings × seeds")
    _add_case_arguments(sweep)
    sweep.add_argument(
        "--filter", metavar="NAMES", action="append", default=[], help="such as etkf,enkf"
    )
    sweep.add_argument(
        "--vary",
        metavar="KEY=VALUES",
        action="append",
        default=[],
        help="such as filter.inflation=1.0,1.02,1.05; may be repeated",
    )
    sweep.add_argument("--seeds", metavar="N", type=int, default=10, help="0 to N-1; default: 10")
    sweep.add_argument("--rank-by", metavar="SCORE", help="such as log_evidence or lead_wis")

    recover = commands.add_parser("recover", help="turn a killed run's checkpoints into netCDF")
    recover.add_argument("out", metavar="FILE", help="the result that the run was writing")
    recover.add_argument("--overwrite", action="store_true", help="replace another run's result")

    report = commands.add_parser("report", help="figures and verdicts in one HTML page")
    report.add_argument("files", metavar="FILE", nargs="+", help="results of any command")
    report.add_argument(
        "-o", "--out", metavar="FILE", default="report.html", help="default: report.html"
    )

    export = commands.add_parser("export", help="write any result as a tidy table")
    export.add_argument("file", metavar="FILE", help="the result of any command")
    export.add_argument("-o", "--out", metavar="FILE", help="ends in .csv or .parquet")
    export.add_argument(
        "--variables", metavar="NAMES", action="append", default=[], help="such as lead_quantile"
    )
    export.add_argument("--overwrite", action="store_true", help="replace an earlier table")

    commands.add_parser("list", help="show the cases, models, operators and filters")

    new = commands.add_parser("new", help="write a working example to edit")
    new.add_argument("folder", metavar="DIR", help="for its files")
    new.add_argument(
        "--kind",
        choices=("run", "calibrate", "analyse"),
        default="run",
        help="cycle a model, calibrate a simulator, or analyse a model's files; default: run",
    )

    check = commands.add_parser("check", help="try out a case, or test a model, operator or filter")
    check.add_argument(
        "target", metavar="WHAT", help="file.py:Class, a listed name, or a case file"
    )
    _add_set(check, "give one of its arguments, or change one key of the case")
    check.add_argument("--start", metavar="STATE", help="a sensible state, such as [1,2,3]")
    check.add_argument("--interval", type=float, default=None, help="the length of a forecast")

    paper = commands.add_parser("paper", help="redo the experiments of Wang and Nüsken (2024)")
    paper.add_argument("experiments", metavar="EXPERIMENT", nargs="*", help="default: all")
    paper.add_argument(
        "-o", "--out", metavar="DIR", default="paper-figures", help="default: paper-figures"
    )
    paper.add_argument("--quick", action="store_true", help="coarse grids and few seeds")
    _add_workers(paper)
    return parser


def _add_workers(command: argparse.ArgumentParser) -> None:
    command.add_argument("--workers", metavar="N", type=int, default=1, help="processes to use")
    command.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster instead")


def _add_set(command: argparse.ArgumentParser, purpose: str) -> None:
    described = f"{purpose}; may be repeated"
    command.add_argument("--set", metavar="KEY=VALUE", action="append", default=[], help=described)


def _add_case_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("case", metavar="CASE", help="a TOML file, or a name from 'dafilter list'")
    command.add_argument("-o", "--out", metavar="FILE", help="default: named after the case")
    _add_set(command, "change one key of the case, such as prior.members=40")
    command.add_argument("--overwrite", action="store_true", help="replace an existing result")
    _add_workers(command)
    command.add_argument("-q", "--quiet", action="store_true", help="print only problems")


def program() -> NoReturn:
    """`main`, in a process of its own."""
    # The imports make a million lasting objects. Searching them for garbage, on the way and again
    # at the exit, would take a fifth of a short run.
    gc.set_threshold(200_000)
    forgive_closed_pipes()
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    if arguments.version:
        print(dafilter.__version__)
        return 0
    if arguments.command is None:
        parser.print_help()
        return 2
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _say(f"warning: {message}")  # type: ignore[assignment]
            command = importlib.import_module(f"dafilter._cli.{arguments.command}")
            return int(command.execute(arguments) or 0)
    except (Exception, KeyboardInterrupt) as error:
        if arguments.debug:
            raise
        _say(_one_line(error))
        for note in getattr(error, "__notes__", ()):
            _say(note)
        if isinstance(error, KeyboardInterrupt):
            return 143 if error.args else 130  # as a shell reports SIGTERM and SIGINT
        return 1


def _one_line(error: BaseException) -> str:
    from dafilter._support.registry import explain

    if isinstance(error, KeyboardInterrupt):
        return "interrupted."
    if isinstance(error, DafilterError):
        return f"error: {error}"
    return f"error: {explain(error)}. 'dafilter --debug ...' shows the traceback."


def _say(message: str) -> None:
    print(f"dafilter: {message}", file=sys.stderr)
