"""Print the public names of the pymc_cmf on the path, with their parameters, as JSON."""

import inspect
import json
import sys

import pymc_cmf

# Classes that users only get as results. Each release keeps them in another module.
RESULTS = {
    name: thing
    for path, module in list(sys.modules.items())
    for name in ("Diagnosis", "Convergence", "Selection", "Fold")
    if path.startswith("pymc_cmf") and (thing := vars(module).get(name))
}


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
        built = inspect.isfunction(thing.__init__) and thing not in RESULTS.values()
        yield path, parameters(thing) if built else []
        if not issubclass(thing, pymc_cmf.families.Family | pymc_cmf.priors.Prior):
            for name in members(thing):
                yield from describe(f"{path}.{name}", getattr(thing, name, None))
    else:
        yield path, parameters(thing) if inspect.isroutine(thing) else []


if __name__ == "__main__":
    roots = {"pymc_cmf": pymc_cmf} | RESULTS
    names = dict(pair for root in roots.items() for pair in describe(*root))
    print(json.dumps({"file": pymc_cmf.__file__, "names": names}))
