"""Print the public names of the pymc_cmf on the path, with their parameters, as JSON."""

import inspect
import json

import pymc_cmf
from pymc_cmf.inference.diagnosis import Diagnosis
from pymc_cmf.inference.optimize import Convergence

RESULTS = Diagnosis, Convergence, pymc_cmf.evaluate.Fold


def parameters(function):
    """Each parameter's name, kind and default. The default is None if it is required."""
    return [
        (each.name, each.kind.name, None if each.default is each.empty else repr(each.default))
        for each in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """Those that the package defines, as against those of PyMC or Python."""
    ours = [each for each in kind.__mro__ if each.__module__.startswith("pymc_cmf")]
    names = {name for each in ours for name in (*vars(each), *inspect.get_annotations(each))}
    return sorted(name for name in names if not name.startswith("_"))


def describe(path, thing):
    if inspect.ismodule(thing):
        for name in thing.__all__:
            yield from describe(f"{path}.{name}", getattr(thing, name))
    elif inspect.isclass(thing):
        # docs/api.md: results have no public constructor, and families and priors only that.
        built = inspect.isfunction(thing.__init__) and thing not in RESULTS
        yield path, parameters(thing) if built else []
        if not issubclass(thing, pymc_cmf.families.Family | pymc_cmf.priors.Prior):
            for name in members(thing):
                yield from describe(f"{path}.{name}", getattr(thing, name, None))
    else:
        yield path, parameters(thing) if inspect.isroutine(thing) else []


if __name__ == "__main__":
    roots = {"pymc_cmf": pymc_cmf, "Diagnosis": Diagnosis, "Convergence": Convergence}
    names = dict(pair for root in roots.items() for pair in describe(*root))
    print(json.dumps({"file": pymc_cmf.__file__, "names": names}))
