"""A model read from a PRISM file, and the questions that it answers."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any, Unpack

import equinox as eqx
from jax import Array

from jaxrare.core import Estimate, RunOptions, TooLarge
from jaxrare.core.text import read_text
from jaxrare.markov.exact.host.space import BRIEF_LIMITS, explore
from jaxrare.markov.model.chain import Chain
from jaxrare.markov.model.question import MarkovMethod
from jaxrare.markov.prism.checking import Checker
from jaxrare.markov.prism.dynamics.chain import Dynamics, PrismView
from jaxrare.markov.prism.language.expressions import Expr
from jaxrare.markov.prism.language.parser import parse_expression, parse_model, parse_property
from jaxrare.markov.prism.language.program import build_program
from jaxrare.markov.prism.language.scope import concrete_values
from jaxrare.markov.prism.language.syntax import MAX_FILE_BYTES, Source
from jaxrare.markov.prism.property_files import PropertyFile, read_properties


def read_prism(
    path: str | os.PathLike[str], constants: Mapping[str, Any] | None = None
) -> "PrismModel":
    """Read a DTMC or CTMC written in the PRISM language.

    Parameters
    ----------
    path
        The model file.
    constants
        Values for the constants that the file leaves undefined, or in place of the file's own:
        numbers, Booleans, or text such as ``"1/3"``. Real ones may be traced.

    Returns
    -------
    PrismModel
        A pytree whose leaves are the real constants.

    Raises
    ------
    ValueError
        With file, line and cause, if the model is wrong, unsupported or past a limit.

    References
    ----------
    The PRISM manual, https://www.prismmodelchecker.org/manual/.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "unit.sm")
    >>> _ = path.write_text('''ctmc const double r;
    ...     module unit up : bool init true; [] up -> r : (up'=false); endmodule''')
    >>> print(read_prism(path, {"r": 0.01}).check("T=? [ F !up ]"))
    100 (Exact, exact)
    """
    # Only comments and the names of labels can hold letters outside ASCII.
    given, text = _checked(constants), read_text(path, fallback="cp1252", max_bytes=MAX_FILE_BYTES)
    program, params = build_program(parse_model(text, Source(os.fspath(path))), given)
    dynamics = Dynamics(program)
    values = concrete_values(params)
    if len(values) == len(params):
        dynamics.search_for_faults(values)
    return PrismModel(params, dynamics)


def _checked(constants: Any) -> Mapping[str, Any]:
    if not isinstance(constants, Mapping | None):
        raise TypeError(f"constants must map names to values, as in {{'n': 8}}, got {constants!r}.")
    return constants or {}


class PrismModel(eqx.Module):
    """What :func:`read_prism` returns: a pytree whose leaves are the real constants.

    Once a property has explored all its states, later ones use them again.

    Attributes
    ----------
    params
        The real constants by name, apart from those defined from other real constants.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "unit.sm")
    >>> _ = path.write_text('''ctmc const double r = 0.01;
    ...     module unit up : bool init true; [] up -> r : (up'=false); endmodule''')
    >>> float(read_prism(path).params["r"])
    0.01
    """

    params: dict[str, Any]
    _dynamics: Dynamics = eqx.field(static=True)

    @property
    def continuous(self) -> bool:
        """Whether the model is a CTMC."""
        return self._dynamics.program.continuous

    @property
    def variables(self) -> tuple[str, ...]:
        """The name of each entry of a state. A Boolean is held as 0 or 1."""
        return tuple(variable.name for variable in self._dynamics.program.variables)

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels of the file, without their quotes."""
        return tuple(name[1:-1] for name, _ in self._dynamics.program.names if name[0] == '"')

    def chain(self, failed: str = '"failed"', *, regeneration: str | None = None) -> Chain:
        """The Markov chain, for ``mttf`` and the other questions.

        Parameters
        ----------
        failed
            A label, or any Boolean expression over labels, formulas, constants and variables.
        regeneration
            The same for the states that end a cycle; by default, the initial state.

        Returns
        -------
        Chain
            Its ``params`` are the real constants.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp(), "unit.sm")
        >>> _ = path.write_text('''ctmc const double r = 0.01;
        ...     module unit up : bool init true; [] up -> r : (up'=false); endmodule''')
        >>> from jaxrare import markov
        >>> print(markov.mttf(read_prism(path).chain("!up")))
        100 (Exact, exact)
        """
        program = self._dynamics.program
        if len(program.initial) > 1:
            raise program.source.error(
                None,
                f"init ... endinit allows {len(program.initial):,} states, but a chain starts in "
                'exactly one state. Check a property in filter(min, ..., "init"), or max or avg.',
            )
        ends = None if regeneration is None else self._argument("regeneration", regeneration)
        return self._checker(program.source).chain(self._argument("failed", failed), ends)

    def check(
        self,
        property: str,
        method: MarkovMethod | None = None,
        *,
        key: Array | None = None,
        exact: bool = True,
        **options: Unpack[RunOptions],
    ) -> Estimate:
        """The value of a PRISM property.

        Parameters
        ----------
        property
            A ``P``, ``S``, ``R`` or ``T`` property, such as ``R{"cost"}=? [ C<=100 ]``, perhaps
            in a ``filter``.
        method, key, exact, **options
            As for the other Markov questions.

        Returns
        -------
        Estimate
            For a threshold such as ``P<1e-9``, its ``details["verdict"]`` is ``"true"``,
            ``"false"`` or ``"undecided"``.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp(), "unit.sm")
        >>> _ = path.write_text('''ctmc const double r = 0.01;
        ...     module unit up : bool init true; [] up -> r : (up'=false); endmodule''')
        >>> read_prism(path).check("P<0.02 [ F<=1 !up ]").details["verdict"]
        'true'
        """
        source = self._source("property", property)
        query = parse_property(property, source)
        return self._checker(source).check(query, method, key, exact, options)

    def check_file(
        self,
        path: str | os.PathLike[str],
        constants: Mapping[str, Any] | None = None,
        method: MarkovMethod | None = None,
        *,
        key: Array | None = None,
        exact: bool = True,
        **options: Unpack[RunOptions],
    ) -> dict[str, Estimate]:
        """The value of each property in a property file, from one state space.

        Parameters
        ----------
        path
            The property file.
        constants
            Values for the constants that this file declares.
        method, key, exact, **options
            As for :meth:`check`.

        Returns
        -------
        dict
            The estimates by name. A property with no name goes by its text.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp(), "unit.sm")
        >>> _ = path.write_text('''ctmc const double r = 0.01;
        ...     module unit up : bool init true; [] up -> r : (up'=false); endmodule''')
        >>> _ = path.with_suffix(".props").write_text('"life": T=? [ F !up ];')
        >>> read_prism(path).check_file(path.with_suffix(".props"))
        {'life': 100 (Exact, exact)}
        """
        file, given = read_properties(path), _checked(constants)
        if exact and len(file.properties) > 1:
            self._explore()
        return {
            name: self._check_in(file, given, name, method, key=key, exact=exact, **options)
            for name in file.properties
        }

    def property_chain(self, property: str) -> Chain:
        """The chain on which :meth:`check` answers a property, for a method's ``prepare``.

        Parameters
        ----------
        property
            As for :meth:`check`.

        Returns
        -------
        Chain
            Its failed states are the property's target.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp(), "unit.sm")
        >>> _ = path.write_text('''ctmc const double r = 0.01;
        ...     module unit up : bool init true; [] up -> r : (up'=false); endmodule''')
        >>> from jaxrare import markov
        >>> model, life = read_prism(path), "T=? [ F !up ]"
        >>> method = markov.Exact().prepare(model.property_chain(life), measure="mttf")
        >>> print(model.check(life, method))
        100 (Exact, exact)
        """
        source = self._source("property", property)
        return self._checker(source).measure(parse_property(property, source))[0].chain

    def _explore(self) -> None:
        """Find all states once for several properties, if that is quick."""
        values = concrete_values(self.params)
        if len(values) == len(self.params):
            view = PrismView(self._dynamics, values)
            with contextlib.suppress(TooLarge):
                if not view.may_be_infinite:
                    explore(view, None, BRIEF_LIMITS)

    def _check_in(
        self,
        file: PropertyFile,
        constants: Mapping[str, Any],
        name: str,
        method: MarkovMethod | None,
        *,
        key: Array | None,
        exact: bool,
        **options: Unpack[RunOptions],
    ) -> Estimate:
        text, line = file.properties[name]
        source = Source(f"{file.source.name}, line {line}", is_file=False)
        checker = Checker(self._dynamics, self.params, source, file.definitions, constants)
        return checker.check(parse_property(text, source), method, key, exact, options)

    def _checker(self, source: Source) -> Checker:
        return Checker(self._dynamics, self.params, source)

    def _source(self, argument: str, text: str) -> Source:
        if not isinstance(text, str):
            raise TypeError(f"{argument} must be text in the PRISM language, got {text!r}.")
        shown = repr(text if len(text) <= 200 else text[:200] + "...")
        source = Source(f"{self._dynamics.program.source.name}, {argument} {shown}", is_file=False)
        if len(text) > MAX_FILE_BYTES:
            raise source.error(None, f"the text is past the limit of {MAX_FILE_BYTES:,} bytes.")
        return source

    def _argument(self, argument: str, text: str) -> Expr:
        source = self._source(argument, text)
        if text in self.labels and text not in self._dynamics.names:
            text = f'"{text}"'
        return self._checker(source).condition(parse_expression(text, source))
