"""Counting the kernels, the waits for the host and the bytes in a program that XLA has optimised.

A *step* is one pass of the program's main loop. Within it, a loop of fixed length counts in full,
and an open loop counts one pass.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass

_HEADER = re.compile(r"(ENTRY )?%([\w.-]+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%([\w.-]+) = (.*?) ([a-z][\w-]*)\((.*?)\)(,.*|)$")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_CALLED = re.compile(
    r"\b(?:calls|condition|body|to_apply|\w+_computation)=%([\w.-]+)|computations=\{(.*?)\}"
)
_NO_KERNEL = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast"),
    *("opt-barrier", "after-all", "add-dependency", "async-done", "copy-done"),
}


@dataclass(frozen=True, order=True)
class Count:
    kernels: int = 0  # copies and calls of libraries count as one each
    waits: int = 0  # the host must read a condition before it can launch more
    written: int = 0  # bytes

    def __add__(self, other: "Count") -> "Count":
        return Count(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def __mul__(self, times: int) -> "Count":
        return Count(*(times * a for a in astuple(self)))


_WAIT = Count(waits=1)


@dataclass(frozen=True)
class Instruction:
    name: str
    shape: str
    operation: str
    operands: tuple[str, ...]
    attributes: str

    @property
    def size(self) -> int:
        """The bytes of its result."""
        return sum(
            math.prod(int(n) for n in sides.split(",") if n) * int(bits or 8) // 8
            for bits, sides in _ARRAY.findall(self.shape)
        )

    @property
    def called(self) -> list[str]:
        """The computations that it runs; for a loop, the condition and then the body."""
        listed = (one or several for one, several in _CALLED.findall(self.attributes))
        return [name.strip(" %") for names in listed for name in names.split(",")]

    @property
    def passes(self) -> int | None:
        """The length of a loop, if that is fixed."""
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return int(known[1]) if known else None

    @property
    def source(self) -> str:
        """The path of JAX operations and named scopes that it comes from."""
        found = re.search(r'op_name="(.*?)"', self.attributes)
        return found[1] if found else ""


# From the computations of a branch, and a function that counts one, to the one that is taken.
Choice = Callable[[list[str], Callable[[str], Count]], str]


class Module:
    """A compiled program, from its `as_text()`."""

    def __init__(self, text: str) -> None:
        self._computations: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if header := _HEADER.match(line):
                body = self._computations[header[2]] = {}
                if header[1]:
                    self._entry = header[2]
            elif found := _INSTRUCTION.match(line):
                name, shape, operation, operands, attributes = found.groups()
                used = tuple(re.findall(r"%([\w.-]+)", operands))
                body[name] = Instruction(name, shape, operation, used, attributes)

    def worst_step(self) -> Count:
        """Count a step that takes the side with more kernels at each branch."""
        return self._pass(self._main_loop(), _dearest)

    def whole(self) -> Count:
        """Count the whole program, as `worst_step` counts a step."""
        return self._count(self._entry, _dearest)

    def least_step(self) -> Count:
        """Count a step that takes the side with fewer kernels at each branch."""
        return self._pass(self._main_loop(), lambda sides, count: min(sides, key=count))

    def one_pass(self, scope: str) -> Count:
        """Count one pass of the loop of fixed length that stands directly in a named scope."""
        for body in self._computations.values():
            for each in body.values():
                if each.passes and each.source.endswith(f"/{scope}/while"):
                    return self._count(each.called[1], _dearest)
        raise ValueError(f"The program has no loop of fixed length in a scope {scope!r}.")

    def plain_step(self, scope: str) -> Count:
        """Count a step that reaches a named scope, and otherwise takes the cheaper sides."""
        return sum((count for _, count in self.plain_kernels(scope)), Count())

    def plain_kernels(self, scope: str) -> Iterator[tuple[Instruction, Count]]:
        """Yield the instructions of `plain_step`, each with its count."""
        loop = self._main_loop()
        if not self._reaches(loop.called[1], scope):
            raise ValueError(f"The main loop has no scope {scope!r}.")

        def choose(sides: list[str], count: Callable[[str], Count]) -> str:
            return min([side for side in sides if self._reaches(side, scope)] or sides, key=count)

        yield loop, _WAIT
        for name in loop.called:
            yield from self._executed(name, choose)

    def _main_loop(self) -> Instruction:
        loops = [i for i in self._computations[self._entry].values() if i.operation == "while"]
        return max((i for i in loops if i.passes is None), key=lambda i: self._pass(i, _dearest))

    def _pass(self, loop: Instruction, choose: Choice) -> Count:
        return sum((self._count(name, choose) for name in loop.called), _WAIT)

    def _reaches(self, computation: str, scope: str) -> bool:
        return any(
            scope in each.source.split("/")
            if each.operation not in ("conditional", "call", "while")
            else any(self._reaches(name, scope) for name in each.called)
            for each in self._computations[computation].values()
        )

    def _count(self, computation: str, choose: Choice) -> Count:
        return sum((count for _, count in self._executed(computation, choose)), Count())

    def _executed(self, computation: str, choose: Choice) -> Iterator[tuple[Instruction, Count]]:
        for each in self._computations[computation].values():
            if each.operation == "conditional":
                yield each, _WAIT
                side = choose(each.called, lambda name: self._count(name, choose))
                yield from self._executed(side, choose)
            elif each.operation == "while" and each.passes is not None:
                for inner, count in self._executed(each.called[1], choose):
                    yield inner, count * each.passes
            elif each.operation == "while":
                condition, body = each.called
                yield each, _WAIT * 2
                for name in condition, body, condition:
                    yield from self._executed(name, choose)
            elif each.operation in ("call", "async-start"):
                yield from self._executed(each.called[0], choose)
            elif each.operation not in _NO_KERNEL:
                yield each, Count(kernels=1, written=self._written(each, computation))

    def _written(self, instruction: Instruction, computation: str) -> int:
        """Return the bytes that an instruction writes. An update in place writes only its part."""
        beside, operands = self._computations[computation], instruction.operands
        match instruction.operation:
            case "fusion":
                (inner,) = instruction.called
                return self._written(list(self._computations[inner].values())[-1], inner)
            case "tuple" | "bitcast":
                return sum(self._written(beside[name], computation) for name in operands)
            case "dynamic-update-slice":
                return beside[operands[1]].size
            case "scatter":
                return sum(beside[name].size for name in operands[len(operands) // 2 + 1 :])
        return instruction.size


def _dearest(sides: list[str], count: Callable[[str], Count]) -> str:
    return max(sides, key=count)
