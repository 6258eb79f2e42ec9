"""Doing exact things first: what an observed equality says about the nodes around it."""

from __future__ import annotations

from soga.graph.dataflow import (
    changed,
    definitions,
    guard_key,
    substituted,
    uses,
    with_substituted_results,
)
from soga.graph.forms import ABOVE_ZERO, AT_ZERO, ROUNDING, UNBOUNDED, ZERO, Form
from soga.graph.nodes import (
    NO_OUTPUT,
    Assign,
    Draw,
    Graph,
    Kind,
    Node,
    Observe,
    Product,
    Select,
    Test,
)


def is_bare(node: Node) -> bool:
    """Whether a node observes one scalar form, with no noise of its own."""
    if type(node) is not Observe:
        return False
    return not (node.forms[1].terms or node.forms[1].const or node.forms[0].is_array)


def observed_value(graph: Graph, node: Observe) -> tuple[int, float] | None:
    """The variable and the value that a bare observation fixes, if it fixes one."""
    form, region = node.forms[0], node.region
    if len(form.terms) != 1:
        return None
    ((variable, coefficient),) = form.terms.items()
    if region.is_point:
        value = (region.low - form.const) / coefficient
        low, high = graph.bounds.get(variable, UNBOUNDED)
        if graph.kinds[variable] is Kind.INTEGER:
            if abs(value - round(value)) > ROUNDING * abs(value) or not low <= round(value) <= high:
                return None
            value = round(value)
        return variable, float(value)
    if graph.kinds[variable] is Kind.INTEGER and graph.bounds.get(variable) == (0, 1):
        holds = [region.holds(coefficient * value + form.const) for value in (0, 1)]
        return (variable, float(holds[1])) if holds[0] != holds[1] else None
    return None


def with_known_values(graph: Graph, onwards: bool = False) -> Graph:
    """Put each observed value in the place of its variable: everywhere, or from there `onwards`."""
    known: dict[int, Form] = {}
    sources: dict[Node, int] = {}
    for node in graph.nodes:
        if node.guard is None and isinstance(node, Observe) and is_bare(node):
            found = observed_value(graph, node)
            if found is not None and found[0] not in known:
                known[found[0]], sources[node] = Form({}, found[1]), found[0]
    if not known:
        return graph
    so_far: dict[int, Form] = {} if onwards else known
    nodes = []
    for node in graph.nodes:
        if node in sources:
            so_far[sources[node]] = known[sources[node]]
        else:
            node = substituted(node, so_far)
        if type(node) is Product and not all(form.terms for form in node.forms):
            fixed, other = sorted(node.forms, key=lambda form: len(form.terms))
            scaled = other.scaled(fixed.const) if fixed.const else ZERO
            node = Assign(node.site, node.guard, node.out, (scaled,))
        if type(node) is Select and not node.forms[0].terms:
            place = min(max(round(node.forms[0].const), 0), len(node.forms) - 2)
            node = Assign(node.site, node.guard, node.out, (node.forms[1 + place],))
        nodes.append(node)
    return with_substituted_results(graph, nodes, known)


def hoisted(graph: Graph) -> Graph:
    """Equalities between discrete values, each moved up before anything else reads its last one.
    That one can then be solved for, and need not be summed over."""
    places = {v: place for place, node in enumerate(graph.nodes) for v in node.outputs()}

    def rank(place: int) -> float:
        node = graph.nodes[place]
        if isinstance(node, Observe) and node.guard is None and node.region.is_point:
            (form, _) = node.forms
            if is_bare(node) and len(form.terms) > 1 and graph.is_discrete(form):
                return max([places.get(v, -1) for v in form.terms]) + 0.5
        return place

    return graph.with_nodes([graph.nodes[i] for i in sorted(range(len(graph.nodes)), key=rank)])


def observed_tests(graph: Graph) -> Graph:
    """Observe a test's condition, where only the test's outcome was observed."""
    count, defined = uses(graph), definitions(graph.nodes)
    nodes = []
    for node in graph.nodes:
        if isinstance(node, Observe) and is_bare(node) and (found := observed_value(graph, node)):
            test = defined.get(found[0])
            if type(test) is Test and count[test.out] == 1 and found[1] in (0, 1):
                comparable = test.region.low < test.region.high or graph.is_discrete(test.forms[0])
                if comparable and guard_key(test) in (None, guard_key(node)):
                    region = test.region if found[1] else test.region.complement()
                    node = changed(node, forms=(test.forms[0], ZERO), region=region)
        nodes.append(node)
    return graph.with_nodes(nodes)


class _Opener:
    """Moves the observation of a joined value into the arms, where its draws can be seen."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.count, self.defined = uses(graph), definitions(graph.nodes)

    def opened(self, node: Node) -> list[Node]:
        pending, done = [node], []
        while pending:
            node = pending.pop()
            found = None
            if isinstance(node, Observe) and is_bare(node) and node.region.is_point:
                found = self._select(node.forms[0])
            if found is None:
                done.append(node)
            else:
                assert isinstance(node, Observe)
                pending += reversed(self._arms(node, *found))
        return done

    def _select(self, form: Form) -> tuple[Form, Select] | None:
        """The form written over a private join, if its last-made continuous part is one."""
        while private := [v for v in form.terms if self.count[v] == 1 and self._hides_draw(v)]:
            source = self.defined.get(max(private))
            if type(source) is Select:
                return form, source
            if type(source) is not Assign:
                break
            form = form.substituted({source.out: source.forms[0]})
        return None

    def _hides_draw(self, variable: int) -> bool:
        """Whether a variable is continuous, or joins a count that has no end."""
        source = self.defined.get(variable)
        if self.graph.kinds[variable] > Kind.DISCRETE or type(source) is not Select:
            return self.graph.kinds[variable] > Kind.DISCRETE
        arms = (self.defined.get(v) for form in source.forms[1:] for v in form.terms)
        return any(type(arm) is Draw and getattr(arm.family, "endless", False) for arm in arms)

    def _arms(self, node: Observe, form: Form, select: Select) -> list[Node]:
        index, *arms = select.forms
        forms = [form.substituted({select.out: arm}) for arm in arms]
        nodes: list[Node] = []
        for place, arm in enumerate(forms):
            guard = index if place else index.scaled(-1.0, 1.0)
            if len(arms) > 2 or node.guard is not None:
                out = self.graph.variable(Kind.INTEGER, (0.0, 1.0))
                nodes.append(
                    Test(node.site, node.guard, out, (index.scaled(1.0, -place),), AT_ZERO)
                )
                guard = Form({out: 1.0})
            if not arm.terms and abs(arm.const) >= 1e-300:
                nodes.append(Observe(node.site, guard, NO_OUTPUT, (ZERO, ZERO), ABOVE_ZERO))
            else:
                nodes.append(changed(node, guard=guard, forms=(arm, ZERO)))
        return nodes


def opened_joins(graph: Graph) -> Graph:
    """`observe((a if c else b) == y)` as `observe(a == y) if c else observe(b == y)`."""
    opener = _Opener(graph)
    return graph.with_nodes([new for node in graph.nodes for new in opener.opened(node)])
