"""Array-valued forms in which each row reads few of many variables, as `effect[group]` does."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from soga.graph.forms import Array, Form


class _Columns(dict[int, Any]):
    """The `terms` of a sparse form. A column is written out only when it is read."""

    def __init__(self, variables: Array, coefficients: Any) -> None:
        super().__init__(zip(variables.tolist(), range(len(variables)), strict=True))
        self._coefficients = coefficients

    def __getitem__(self, variable: int) -> Array:
        return np.asarray(self._coefficients[:, [super().__getitem__(variable)]].toarray()[:, 0])

    def get(self, variable: int, default: Any = None) -> Any:
        return self[variable] if variable in self else default

    def values(self) -> Any:
        """One column at a time, so that a loop over them never holds a dense matrix."""
        matrix = self._coefficients.tocsc()
        for start, end in pairwise(matrix.indptr):
            column = np.zeros(matrix.shape[0])
            column[matrix.indices[start:end]] = matrix.data[start:end]
            yield column

    def items(self) -> Any:
        return zip(self, self.values(), strict=True)

    def copy(self) -> dict[int, Any]:
        return dict(self.items())


class SparseForm(Form):
    """`const + coefficients @ variables`, for a CSR array `(rows, len(variables))`."""

    __slots__ = ("coefficients", "variables")
    is_sparse = True

    def __init__(self, variables: Array, coefficients: Any, const: Array) -> None:
        super().__init__(_Columns(variables, coefficients), const)
        self.variables, self.coefficients = variables, coefficients

    @staticmethod
    def from_entries(rows: Any, variables: Any, values: Any, const: Array) -> SparseForm:
        """The form with `values[i]` times `variables[i]` in row `rows[i]`. Repeats add up."""
        variables = np.asarray(variables, np.intp)
        used = np.zeros(variables.max(initial=-1) + 1, bool)
        used[variables] = True
        entries = np.asarray(values, float), (rows, (np.cumsum(used) - 1)[variables])
        matrix = sparse.csr_array(entries, shape=(len(const), int(used.sum())))
        return SparseForm(np.flatnonzero(used), matrix, const)

    @staticmethod
    def of(form: Form) -> SparseForm:
        """An array-valued form as a sparse one."""
        if isinstance(form, SparseForm):
            return form
        variables = np.fromiter(form.terms, np.intp, len(form.terms))
        matrix = form.matrix()
        used = np.ascontiguousarray(matrix != 0)
        starts = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
        parts = matrix[used], np.nonzero(used)[1], starts
        return SparseForm(variables, sparse.csr_array(parts, shape=matrix.shape), form.const)

    @staticmethod
    def stack(forms: Sequence[Form]) -> SparseForm:
        """One form with a row for each of some scalar forms."""
        rows = np.arange(len(forms)).repeat([len(form.terms) for form in forms])
        variables = [variable for form in forms for variable in form.terms]
        values = [value for form in forms for value in form.terms.values()]
        const = np.array([form.const for form in forms], float)
        return SparseForm.from_entries(rows, variables, values, const)

    def entries(self) -> tuple[Array, Array, Array]:
        """The row, the variable and the value of each stored coefficient."""
        matrix = self.coefficients
        rows = np.arange(len(self.const)).repeat(np.diff(matrix.indptr))
        return rows, self.variables[matrix.indices], matrix.data

    def scaled(self, factor: Any, shift: Any = 0.0) -> SparseForm:
        matrix = self.coefficients.copy()
        matrix.data *= np.repeat(factor, np.diff(matrix.indptr)) if np.ndim(factor) else factor
        return SparseForm(self.variables, matrix, self.const * factor + shift)

    def renamed(self, variables: Array, const: Array) -> SparseForm:
        """The same coefficients on other variables, and with another constant."""
        return SparseForm(variables, self.coefficients, const)

    def transformed(self, matrix: Any) -> SparseForm:
        """`matrix @ self`, for a sparse matrix."""
        product = sparse.csr_array(matrix @ self.coefficients)
        return SparseForm._pruned(self.variables, product, matrix @ self.const)

    @staticmethod
    def _pruned(variables: Array, matrix: Any, const: Array) -> SparseForm:
        """A form without the variables that no row reads."""
        used = np.bincount(matrix.indices, minlength=len(variables)) > 0
        if not used.all():
            columns = (np.cumsum(used) - 1)[matrix.indices]
            variables = variables[used]
            shape = len(const), len(variables)
            matrix = sparse.csr_array((matrix.data, columns, matrix.indptr), shape=shape)
        return SparseForm(variables, matrix, const)

    def _over(self, variables: Array) -> Any:
        """The coefficients, with a column for each of a sorted superset of the variables."""
        matrix = self.coefficients
        columns = np.searchsorted(variables, self.variables).astype(matrix.indices.dtype)
        parts = matrix.data, columns[matrix.indices], matrix.indptr
        return sparse.csr_array(parts, shape=(len(self.const), len(variables)))

    def plus(self, other: Form, factor: Any = 1.0) -> SparseForm:
        const = self.const + factor * other.const
        if not other.terms:
            return SparseForm(self.variables, self.coefficients, const)
        more = SparseForm.of(other if other.is_array else Form(other.terms, np.zeros(len(const))))
        more = more.scaled(factor) if np.ndim(factor) or factor != 1 else more
        variables = np.union1d(self.variables, more.variables)
        return SparseForm._pruned(variables, self._over(variables) + more._over(variables), const)

    def substituted(self, values: Mapping[int, Form]) -> Form:
        if values.keys().isdisjoint(self.terms):
            return self
        inner = SparseForm.stack([values.get(v, Form({v: 1.0})) for v in self.terms])
        const = self.const + self.coefficients @ inner.const
        return SparseForm(inner.variables, self.coefficients @ inner.coefficients, const)

    def rows(self, index: Any) -> Form:
        matrix = self.coefficients
        if isinstance(index, int | np.integer):
            index = range(len(self.const))[index]
            own = slice(matrix.indptr[index], matrix.indptr[index + 1])
            variables, values = self.variables[matrix.indices[own]], matrix.data[own]
            terms = {v: c for v, c in zip(variables.tolist(), values.tolist(), strict=True) if c}
            return Form(terms, float(self.const[index]))
        if isinstance(index, slice) and index == slice(None):
            return self
        matrix = matrix[np.arange(len(self.const))[index]]
        return SparseForm._pruned(self.variables, matrix, self.const[index])

    def matrix(self) -> Array:
        return np.asarray(self.coefficients.toarray())
