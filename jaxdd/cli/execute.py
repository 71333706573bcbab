"""Running a command's plan, into a run folder or a file, and reporting on it."""

import os
import time
from contextlib import nullcontext
from dataclasses import asdict, dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import typer

from jaxdd.api.boundary_loads import attached_anew
from jaxdd.base.checks import positive
from jaxdd.cli import report
from jaxdd.cli.declare import Given
from jaxdd.cli.destination import Destination
from jaxdd.cli.output import check_free, check_writable, new_folder
from jaxdd.cli.parsing import material_table, medium_table
from jaxdd.cli.settings import settings_text
from jaxdd.cli.specimens import specimen_table
from jaxdd.cli.start import Start, print_notes
from jaxdd.elasticity.cells.cell import in_state, state_of
from jaxdd.execution.campaign import Campaign
from jaxdd.execution.cluster import connected
from jaxdd.execution.limits import members_at_once
from jaxdd.execution.plan import Plan
from jaxdd.execution.run import run
from jaxdd.io.atomic import write_text
from jaxdd.io.files import read, write, write_noting
from jaxdd.io.formats.catalogue import ENDINGS, format_of
from jaxdd.io.netcdf import run_folder
from jaxdd.io.netcdf.dataset import summary_of
from jaxdd.results.evolution import sources_in
from jaxdd.simulate.load import DEFAULT_AREA

_SETTINGS, _START, _PICTURE, _REST = "run.toml", "start.nc", "result.png", "rest"
_MOST_DRAWN, _NUMBERS_DRAWN = 256, 10**6


@dataclass
class Execution:
    """One run of a command's plan, with its output.

    `rest` is an optional relaxation that runs first; `plan` then starts from its final states.
    """

    given: Given
    start: Start
    destination: Destination
    plan: Plan
    rest: Plan | None = None

    def run(self) -> dict[str, np.ndarray]:
        """Run the plan, write the result, and print and return its summary."""
        out, scheduler = self.destination.out, self.destination.scheduler
        positive("--checkpoint-seconds", self.destination.checkpoint_seconds)
        to_file = out is not None and _is_file(out)
        check_writable(Path("runs", "new") if out is None else out if to_file else out / "new")
        if scheduler is None:
            members_at_once(self.plan.job, self.plan.task)
        with nullcontext() if scheduler is None else connected(scheduler) as client:
            return self._into_file(out, client) if out and to_file else self._into_folder(client)

    @property
    def _sources(self) -> int:
        return sources_in(self.plan.task.mechanisms)

    def _into_file(self, path: Path, client: Any) -> dict[str, np.ndarray]:
        picture, settings = path.with_suffix(".png"), path.with_suffix(".run.toml")
        format_of(path, None).check_fits(self.plan.task.system)
        outputs = [path, settings, picture] if self.destination.picture else [path, settings]
        check_free(outputs, self.destination.overwrite)
        began = report.announce(self.start.system)
        if self.rest is not None:
            rested = run(self.rest, None, client, True)
            self._start_from(rested.system, summary_of(rested))
        result = run(self.plan, None, client, True)
        summary = summary_of(result)
        report.print_summary(summary, time.perf_counter() - began, self._sources)
        if path.exists() and not self.destination.overwrite:
            typer.echo(f"{path} has appeared meanwhile, and is kept.", err=True)
            path = path.with_stem(f"{path.stem}-{os.getpid()}")
            picture, settings = path.with_suffix(".png"), path.with_suffix(".run.toml")
        try:
            format_of(path, None).check_fits(result.system)
        except ValueError as error:  # as when all dislocations have left
            tag = f"-{os.getpid()}" if path.with_suffix(".nc").exists() else ""
            path = path.with_name(f"{path.stem}{tag}.nc")
            typer.echo(f"{error} So the result goes to {path}.", err=True)
        notes = write_noting(path, result, None)
        write_text(settings, self._settings(None))
        print(f"Result:  {path}")
        print_notes(notes)
        if loses := format_of(path, None).loses:
            print(f"It does not keep {loses}.")
        if self.destination.picture:
            self.destination.painter.begin(result, result.system.members)
            self.destination.painter.finish(picture)
        return summary

    def _into_folder(self, client: Any) -> dict[str, np.ndarray]:
        seconds, members = self.destination.checkpoint_seconds, self.start.system.members
        with self._campaign() as campaign:
            folder, began = campaign.folder, report.announce(self.start.system)
            if campaign.is_finished:
                print(f"The run in {folder} is finished already.")
            else:
                self._store_settings(folder)
            if self.rest is not None and not campaign.is_finished:
                with Campaign(folder / _REST, self.rest) as resting:
                    resting.run_members(self.rest, client, True, seconds)
                    resting.join()
                self._start_from(read(resting.folder), summary_of(resting.folder))
            campaign.run_members(self.plan, client, True, seconds)
            draws = self.destination.picture and not (folder / _PICTURE).exists()
            if draws:
                fitting = _NUMBERS_DRAWN // self.plan.job.numbers_kept(self.plan.task)
                first = run_folder.first_members(folder, min(fitting + 1, _MOST_DRAWN))
                self.destination.painter.begin(first, members)
            campaign.join()
            summary = summary_of(folder)
            report.print_summary(summary, time.perf_counter() - began, self._sources)
            print(f"Result:  {folder / run_folder.RESULT}")
            if draws:
                self.destination.painter.finish(folder / _PICTURE)
        return summary

    def _campaign(self) -> Campaign:
        """Return the campaign in --out; else where this same run was cut short, or a new one."""
        out, overwrite = self.destination.out, self.destination.overwrite
        campaign = partial(
            Campaign,
            plan=self.plan,
            overwrite=overwrite,
            more_settings={"relax_first": self.rest is not None},
            more_names=(_SETTINGS, _START, _PICTURE, _REST),
        )
        earlier = sorted(Path("runs").glob(f"{self.given.command}-*"), reverse=True)
        for folder in earlier if out is None else [out]:
            for plan in () if (folder / run_folder.RESULT).exists() else self._plans():
                if (found := campaign(folder, plan=plan)).can_resume():
                    if plan is not self.plan:
                        print(f"{folder} began without the script's --area, and goes on so.")
                    self.plan = plan
                    return found
        if out is None:
            return campaign(new_folder(self.given.command))
        # An unfinished run may not match this plan, as when release 0.1 read its file differently.
        if not overwrite and (out / _SETTINGS).exists() and not (out / run_folder.RESULT).exists():
            print(
                f"To resume {out} as it began, give only --settings {out / _SETTINGS} --out {out}."
            )
        return campaign(out)

    def _plans(self) -> list[Plan]:
        """Return the plans that an interrupted run of this command may have begun with.

        Besides the current plan, there is that of release 0.1, which ignored a script's area.
        """
        task = self.plan.task
        if self.given.values.get("area") is None or "area" in self.given.chosen:
            return [self.plan]
        task = task._replace(area=task.area * 0 + DEFAULT_AREA)
        return [self.plan, self.plan._replace(task=task)]

    def _store_settings(self, folder: Path) -> None:
        if (folder / _SETTINGS).exists():
            done = len(run_folder.finished_members(folder))
            print(
                f"Resuming {folder}: {done} of {self.start.system.members or 1} members are done."
            )
            return
        print(f"Writing to {folder}.", flush=True)
        if self.start.file is not None:
            write(folder / _START, self.start.content)
        write_text(folder / _SETTINGS, self._settings(Path(_START)))

    def _settings(self, copy: Path | None) -> str:
        """Return the text of a settings file that repeats this run.

        `copy` is a stored copy of the start as it was read. If given, it replaces the input file
        and the options for reading it.
        """
        start = asdict(self.start if self.start.random is None else self.start.in_full())
        if self.start.material is not None:
            start["material"] = material_table(self.start.material)
        if self.start.medium is not None:
            start["medium"] = medium_table(self.start.medium)
        if self.start.specimen is not None:
            start["specimen"] = specimen_table(self.start.specimen)
        if self.start.file is not None:
            start = {"file": copy} if copy else start | {"file": self.start.file.absolute()}
            start |= {"continues": None, "continue": self.start.continues}
        aside = {field.name for group in (Start, Destination) for field in fields(group)}
        rest = {name: value for name, value in self.given.values.items() if name not in aside}
        return settings_text(self.given.command, start | rest)

    def _start_from(self, system: Any, summary: dict[str, np.ndarray]) -> None:
        """Make the plan start from the relaxed `system`; report escapes and unconverged members."""
        if not (is_at_rest := summary["status"] == "converged").all():
            why = ", ".join(sorted(set(report.verdicts_in(summary)[~is_at_rest])))
            who = report.named(~is_at_rest)
            typer.echo(f"{who} did not come to rest before the load: {why}.", err=True)
        origin = {**(self.start.system._origin or {}), "relaxed_first": "rosenbrock"}
        if escapes := report.escapes_in(summary):
            typer.echo(f"{escapes} before the load, which acts on the rest.", err=True)
            origin["escaped_first"] = int(summary["escaped_count"].sum())
        task = self.plan.task
        # The plan's system may have more slots than the relaxed one; the extra ones stay empty.
        slots = {name: np.array(getattr(task.system, name)) for name in ("positions", "burgers")}
        for name, rows in slots.items():
            rows[..., : system.positions.shape[-2], :] = getattr(system, name)
        cell = in_state(task.system.cell, state_of(system.cell))
        task = task._replace(system=task.system.replace(**slots, cell=cell)._with(_origin=origin))
        self.plan = self.plan._replace(
            task=task._replace(field=attached_anew(task.field, task.system))
        )


def _is_file(out: Path) -> bool:
    if out.is_dir():
        return False
    # Letters alone are a file ending; the dot of "runs/stress0.01" is part of a folder's name.
    if out.suffix[1:].isalpha() and out.suffix.lower() not in ENDINGS:
        raise ValueError(
            f"--out must be a folder or end in one of {', '.join(ENDINGS)}; it is {out}."
        )
    return out.suffix.lower() in ENDINGS
