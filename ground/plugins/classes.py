"""Users' plain NumPy classes: finding them, sending them to our other processes, and saying what is wrong with one."""

import base64
import dataclasses
import inspect
import pickle
import sys
import sysconfig
import traceback
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from flightsw.classes import contract, controller, estimator
from flightsw.classes.hosted import booter
from flightsw.classes.uncompiled import Complain
from flightsw.core.declaration import Declaration
from flightsw.core.task import Stage, Task
from flightsw.jit.tracer.refusal import Refusal
from flightsw.records import record
from ground.data.errors import InputError
from ground.plugins.places import Place, place_of

_NOT_THE_USERS = (str(Path(contract.__file__).parents[1]), sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))
_MOST_CALLERS = 3


@dataclasses.dataclass(frozen=True, eq=False)
class ClassDeclaration(Declaration):
    """Its `function` is the class's `start`, which gives it a place in the user's file."""

    kind: type

    @property
    def name(self) -> str:
        return contract.name_of(self.kind)


def _is_unfinished(kind: type) -> bool:
    methods = (inspect.getattr_static(kind, name) for name in dir(kind))
    return any("NotImplementedError" in m.__code__.co_names for m in methods if inspect.isfunction(m))


def classes_in(module: ModuleType) -> list[type]:
    """A class that another is built on comes last, so that it is not the main one, or not at all if it cannot fly."""
    found = (value for value in vars(module).values() if contract.is_task_class(value))
    own = [kind for kind in dict.fromkeys(found) if kind.__module__ == module.__name__ and not inspect.isabstract(kind)]
    bases = [kind for kind in own if any(kind in other.__mro__[1:] for other in own)]
    return [kind for kind in own if kind not in bases] + [kind for kind in bases if not _is_unfinished(kind)]


def _is_users(file: str) -> bool:
    return not any(Path(file).is_relative_to(folder) for folder in _NOT_THE_USERS) and file != "<frozen>"


def in_users_terms(refusal: Refusal, name: str, otherwise: Place) -> InputError:
    """At the innermost of the user's own lines, with the calls that led there."""
    places = [Place(*place) for place in dict.fromkeys(refusal.places) if _is_users(place[0])] or [otherwise]
    calls = [
        f"    called from {place}: {place.text}" for place in places[1:] if not place.text.startswith(("def ", "@"))
    ]
    lines = [*calls[:_MOST_CALLERS], refusal.remedy]
    return places[0].refusal(f"{name}: {refusal.problem}", "\n".join(filter(None, lines)))


def complainer(name: str, otherwise: Place) -> Complain:
    """Tells of an exception in uncompiled code, once for each line."""
    told: set[Place] = set()

    def complain(error: Exception) -> None:
        lines = [Place(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
        place = next((place for place in reversed(lines) if _is_users(place.file)), otherwise)
        if place not in told:
            told.add(place)
            print(place.refusal(f"{name} raised {type(error).__name__}: {error}"), file=sys.stderr)

    return complain


def declare_class(kind: type) -> ClassDeclaration:
    if not (contract.is_task_class(kind) and inspect.isfunction(start := inspect.unwrap(kind.start))):  # type: ignore[attr-defined]
        raise InputError(f"the class {kind.__name__} needs a method `start`, and either `predict` or `control`")
    name, place, estimates = contract.name_of(kind), place_of(start), contract.has_method(kind, "predict")
    if estimates and contract.has_method(kind, "control"):
        raise place.refusal(f"{name} has both `predict` and `control`", "Make two classes of it, or rename one.")
    try:
        options = contract.options_of(kind)
    except Refusal as refusal:
        raise in_users_terms(refusal, name, place) from None
    task = Task(step=start, stage=Stage.ESTIMATE if estimates else Stage.CONTROL, state=record())
    boot = booter(kind, estimator.plan if estimates else controller.plan, complainer(name, place))
    return ClassDeclaration(start, task, options, None, boot, kind)


def pickle_classes(classes: Sequence[Any]) -> str:
    """With their code, because a notebook cannot be imported. What they import is found as this process found it."""
    if not classes:
        return ""
    modules = {sys.modules.get(base.__module__) for kind in classes for base in getattr(kind, "__mro__", [kind])}
    own = [module for module in modules if module and _is_users(getattr(module, "__file__", None) or _NOT_THE_USERS[0])]
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        content = cloudpickle.dumps(list(classes))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        names = ", ".join(kind.__name__ for kind in classes)
        raise InputError(f"{names} uses something that cannot be sent to another process: {error}") from error
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
    return base64.b64encode(pickle.dumps(([str(Path(folder).resolve()) for folder in sys.path], content))).decode()


def unpickle_classes(pickled: str) -> list[Any]:
    folders, content = pickle.loads(base64.b64decode(pickled))
    sys.path += [folder for folder in folders if folder not in sys.path]
    try:
        return list(pickle.loads(content))
    except (ImportError, AttributeError) as error:
        raise InputError(f"a plug-in class uses something that another process cannot import: {error}") from error
