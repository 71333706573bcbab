"""A run that lives in a folder, so that a crash loses next to nothing."""

import hashlib
import json
import shutil
import threading
import time
import zipfile
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, Self, cast

import jax
import numpy as np

import jaxdd
from jaxdd.execution.dispatch import run_members
from jaxdd.execution.lock import locked
from jaxdd.execution.manifest import differences, manifest_of
from jaxdd.execution.member import Checkpoint
from jaxdd.execution.plan import Plan
from jaxdd.execution.pool import Store
from jaxdd.io.atomic import DRAFTS, replacing, write_text
from jaxdd.io.nesting import loading_arrays
from jaxdd.io.netcdf import run_folder
from jaxdd.io.netcdf.dataset import write_summary
from jaxdd.io.netcdf.layout import to_stored
from jaxdd.io.netcdf.run_folder import MANIFEST, MEMBERS, RESULT, SUMMARY

_CHECKPOINTS = "checkpoints"


class Campaign:
    """A run folder. Within `with`, it is locked, and known to hold this plan's run or none.

    Args:
        more_settings: what else makes two runs differ.
        more_names: other files and folders in it that belong to the run.
    """

    def __init__(
        self,
        folder: Path,
        plan: Plan,
        *,
        overwrite: bool = False,
        more_settings: dict[str, Any] | None = None,
        more_names: Sequence[str] = (),
    ) -> None:
        self.folder, self._overwrite = folder, overwrite
        self._manifest = manifest_of(plan, more_settings or {})
        self._differences = partial(differences, plan=plan, more=more_settings or {})
        # The manifest comes last, so that a half-cleared folder is never taken for a fresh one.
        self._names = [MEMBERS, _CHECKPOINTS, RESULT, SUMMARY, *more_names, MANIFEST]

    @property
    def is_finished(self) -> bool:
        return (self.folder / RESULT).exists()

    def can_resume(self) -> bool:
        """Return whether the folder holds this very run, unfinished, with no one working on it."""
        if not self._is_unfinished_twin():
            return False
        try:
            locked(self.folder).release()
        except OSError:
            return False
        return True

    def _is_unfinished_twin(self) -> bool:
        """Return whether the folder holds this very run, unfinished.

        Even `overwrite` resumes that, or a job that is queued again would never finish.
        """
        try:
            stored = run_folder.read_json(self.folder / MANIFEST)
        except (OSError, ValueError):
            return False
        return not self.is_finished and not self._differences(stored)

    def __enter__(self) -> Self:
        self.folder.mkdir(parents=True, exist_ok=True)
        self._lock = locked(self.folder)
        try:
            self._claim()
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _claim(self) -> None:
        folder = self.folder
        remedy = "Choose another folder, or to lose that run, delete it or add --overwrite."
        is_run = (folder / MANIFEST).exists()
        if self._overwrite and is_run and not self._is_unfinished_twin():
            self._remove(self._names)
            is_run = False
        if is_run:
            if found := self._differences(run_folder.read_json(folder / MANIFEST)):
                told = "; ".join(found[:4])
                raise ValueError(f"{folder} holds a run with other settings: {told}. {remedy}")
        else:
            taken = [name for name in self._names if (folder / name).exists()]
            for name in taken:
                if (folder / name).is_dir() or not self._overwrite:
                    remedy = "Choose another folder." if (folder / name).is_dir() else remedy
                    raise ValueError(f"{folder / name} exists, and is not of this run. {remedy}")
            self._remove(taken)
            write_text(folder / MANIFEST, json.dumps(self._manifest, indent=1))
        for place in folder, folder / MEMBERS, folder / _CHECKPOINTS:
            for draft in place.glob(DRAFTS):
                draft.unlink()

    def run_members(
        self,
        plan: Plan,
        client: Any,
        progress: bool,
        checkpoint_seconds: float = Store.checkpoint_seconds,
    ) -> None:
        """Run the members that are not done yet, and store each as it ends."""
        members = plan.task.system.members
        if not self.is_finished:
            done = set(run_folder.finished_members(self.folder))
            left = [member for member in range(members or 1) if member not in done]
            store = _FolderStore(self.folder, plan, checkpoint_seconds)
            try:
                run_members(plan.job, plan.task, left, store, client, progress)
            finally:
                store.close()

    def join(self) -> None:
        """Gather all members in the result file, and write the summary."""
        if not self.is_finished:
            self._remove([SUMMARY])  # of the part that was done when a user asked
            run_folder.join_members(self.folder, self._manifest["members"])
        self._remove([MEMBERS, _CHECKPOINTS])
        if not (self.folder / SUMMARY).exists():
            write_summary(self.folder / SUMMARY, self.folder)

    def _remove(self, names: Sequence[str]) -> None:
        for path in (self.folder / name for name in names):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)


@cache
def _source_digest() -> str:
    sources = sorted(Path(jaxdd.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


class _FolderStore(Store):
    def __init__(self, folder: Path, plan: Plan, seconds: float) -> None:
        super().__init__()
        self._folder, self._plan, self.checkpoint_seconds = folder, plan, seconds
        self._saved_at: dict[int, float] = {}
        self._has_layout = self._is_closed = False
        self._writing = threading.Lock()
        # A state is private to the code that made it. Other code starts that member again.
        self._code = f"{_source_digest()}, JAX {jax.__version__}, {plan.job.code}"

    def close(self) -> None:
        """Refuse further writes, in case a worker outlives the folder's lock."""
        with self._writing:
            self._is_closed = True

    def deliver(self, member: int, result: Any) -> None:
        stored = to_stored(self._plan.labelled(result))
        with self._writing:
            if self._is_closed:
                return
            if not self._has_layout:
                run_folder.write_layout(self._folder, stored)
                self._has_layout = True
            run_folder.write_member(self._folder, member, stored)
            self._checkpoint(member).unlink(missing_ok=True)
        self._saved_at.pop(member, None)
        self.progress.ended(member)

    def saved_state(self, member: int) -> Checkpoint | None:
        self._saved_at[member] = time.monotonic()
        try:
            with (
                loading_arrays("damaged"),
                self._checkpoint(member).open("rb") as file,
                np.load(file, allow_pickle=False) as saved,
            ):
                return dict(saved) if saved["code"] == self._code else None
        except (FileNotFoundError, ValueError, KeyError, zipfile.BadZipFile):
            return None

    def wants_state(self, member: int, stopping: bool) -> bool:
        return stopping or time.monotonic() - self._saved_at[member] >= self.checkpoint_seconds

    def save_state(self, member: int, state: Checkpoint) -> None:
        with self._writing:
            if not self._is_closed:
                with replacing(self._checkpoint(member)) as draft:
                    np.savez(draft, **cast(Any, state | {"code": np.array(self._code)}))
        self._saved_at[member] = time.monotonic()

    def _checkpoint(self, member: int) -> Path:
        return self._folder / _CHECKPOINTS / f"{member:07}.npz"
