"""The command line. It imports nothing heavy until it has a command to run."""

import argparse
import sys
from collections.abc import Sequence
from contextlib import ExitStack

from clbart._base.errors import InputError, RunError, storage_errors
from clbart._base.interrupt import Interrupt
from clbart._base.machine.garbage import collect_seldom
from clbart._base.machine.helper import Helper
from clbart._base.machine.resources import available_cores
from clbart._base.version import __version__

_MOST_PAINTERS = 3
_STUDY = "[STUDY.yaml] [key=value ...] [Hydra's flags]"
COMMANDS = {
    "run": (
        f"{_STUDY} [--overwrite]",
        "fit a study and write its report; run it again to carry on after an interruption; "
        "with no study file, it runs a synthetic example",
    ),
    "resume": (
        "RUN [key=value ...]",
        "carry on from a run's folder, without the data files; sampler.draws=2000 lengthens it",
    ),
    "status": ("RUN", "show how far each chain has got, also while the run goes on"),
    "report": ("RUN [key=value ...]", "write the tables and report again from the stored draws"),
    "check": (
        _STUDY,
        "look for problems in the data, account for every case, and estimate the time and "
        "memory that the run will take; nothing is fitted or written",
    ),
    "init": ("[DIR]", "write a commented study file to start from"),
    "tutorial": ("[DIR]", "write the tutorial's synthetic data: deaths.csv and weather.csv"),
    "simulate": (
        "[key=value ...] [--overwrite]",
        "run the simulation studies: the paper's, or scenario=traps",
    ),
}


def _add_hydras_flags(command: argparse.ArgumentParser) -> None:
    command.set_defaults(usage=command.format_help)
    add = command.add_argument
    add("-h", "--help", action="store_true", help="show this, and the config groups")
    add("-m", "--multirun", action="store_true", help="make a run for each value of key=a,b")
    add("-c", "--cfg", choices=["job"], help="print the settings, and do nothing else")
    add("--resolve", action="store_true", help=argparse.SUPPRESS)  # They always are.
    add("-cn", "--config-name", metavar="NAME", help="the study file, without its .yaml")
    names = "-cd", "--config-dir", "-cp", "--config-path"
    add(*names, action="append", default=[], metavar="DIR", help="a folder of config groups")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="clbart",
        description="Who is most affected by an exposure, in case-crossover and matched studies.",
        epilog="Exit status: 0 done, 2 bad input or settings, 130 interrupted, 1 anything else.",
    )
    parser.add_argument("--version", action="version", version=f"clbart {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (usage, text) in COMMANDS.items():
        is_study, line = usage.startswith(_STUDY), f"clbart {name} {usage}"
        command = commands.add_parser(
            name, help=text, description=text, usage=line, allow_abbrev=False, add_help=not is_study
        )
        if is_study:
            _add_hydras_flags(command)
        if usage.startswith("RUN"):
            command.add_argument("RUN", help="the run's folder, or its s3:// address")
        if usage == "[DIR]":
            command.add_argument("DIR", nargs="?", default=".", help="the folder to write to")
        if "key=value" in usage:
            command.add_argument(
                "words", nargs="*", metavar="key=value", help="a setting, such as model.trees=10,25"
            )
        if "--overwrite" in usage:
            command.add_argument(
                "--overwrite", action="store_true", help="discard what the output folder has stored"
            )
    return parser


def _describe(arguments: argparse.Namespace) -> int:
    from clbart._cli.studies import groups_help, studies
    from clbart._settings.compose import as_yaml

    if arguments.help:
        print(f"{arguments.usage()}\n{groups_help(arguments)}")
    else:
        print("---\n".join(map(as_yaml, studies(arguments))), end="")
    return 0


def _dispatch(arguments: argparse.Namespace, interrupt: Interrupt, stack: ExitStack) -> int:
    collect_seldom()
    if getattr(arguments, "help", False) or getattr(arguments, "cfg", None):
        return _describe(arguments)
    with interrupt.deferred():  # Some libraries do not survive an interrupt as they load.
        # Other cores get their work first, for the libraries keep this one busy for seconds.
        if arguments.command in ("run", "resume"):
            from clbart._pipeline.compiling import Compilation

            compilation = stack.enter_context(Compilation())
        elif arguments.command == "report":
            spare = range(min(available_cores() - 1, _MOST_PAINTERS))
            painters = [stack.enter_context(Helper("clbart._report.pictures")) for _ in spare]

        from clbart._base.console import Console
        from clbart._cli import first_files, inspection
        from clbart._cli.studies import studies
        from clbart._pipeline import commands

    console = Console()
    match arguments.command:
        case "run":
            return commands.run(studies(arguments), arguments.overwrite, compilation, interrupt)
        case "resume":
            return commands.resume(arguments.RUN, arguments.words, compilation, interrupt, console)
        case "report":
            return commands.report(arguments.RUN, arguments.words, painters, interrupt, console)
        case "status":
            return inspection.status(arguments.RUN, console)
        case "check":
            for study in (found := studies(arguments)):
                if len(found) > 1:
                    console.say(f"\nChecking {study.output}.")
                inspection.check(study, console)
            return 0
        case "init":
            return first_files.init(arguments.DIR, console)
        case "tutorial":
            return first_files.tutorial(arguments.DIR, console)
    with interrupt.deferred():
        from clbart._cli.simulate import simulate

    return simulate(arguments.words, arguments.overwrite, interrupt, console)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    parser = _parser()
    arguments, rest = parser.parse_known_args(argv)  # Overrides may follow a flag.
    if rest and ("words" not in arguments or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    getattr(arguments, "words", []).extend(rest)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # A label may not fit the terminal's encoding.
    interrupt = Interrupt()
    interrupt.install()
    try:
        with ExitStack() as stack:
            return _dispatch(arguments, interrupt, stack)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except (RunError, *storage_errors()) as error:  # type: ignore[misc]
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
