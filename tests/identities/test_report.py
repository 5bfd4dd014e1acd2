import pickle
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detkit_cy.identities import _triple, check_identities
from detkit_cy.strategies import hermitian_triples, triples

A, X = np.diag([1.0, 2, 3]), np.ones(3)


@given(st.data(), st.booleans(), st.booleans(), st.booleans())
def test_a_row_applies_exactly_when_its_hypotheses_hold(data, ep, index_one, condition):
    triple = data.draw(triples(ep=ep, index_one=index_one, kernel_condition=condition))
    report = check_identities(*triple)
    assert max(row.residual for row in report if row.applies) < 1e-10
    assert report["thm:M-ker-coker/kernel"].applies == condition
    assert report["lem:XYAplus/cokernel"].applies == ep
    assert report["thm:M-rep"].applies == index_one
    assert report["thm:pdet"].applies == (ep and index_one)
    assert all((row.residual is None) == (row.unmet is not None) != row.applies for row in report)


@given(st.data(), st.booleans())
def test_the_definite_case_is_recognised(data, definite):
    report = check_identities(*data.draw(hermitian_triples(definite=definite)))
    assert report.ok
    assert report["prop:A-XPD"].applies == definite


def test_a_wrong_M_fails_every_row_that_compares_with_it(monkeypatch, rng):
    def wrong(first, second, formula):
        return first - second + 1e-3 * rng.standard_normal(first.shape)

    monkeypatch.setattr(_triple, "difference", wrong)
    report = check_identities(A, X)
    failed = {row.name for row in report if row.applies and row.residual > report.tolerance}
    unaffected = ("lem:F", "prop:A-XPD", "prop:M-singular", "prop:ind-1", "lem:XYA", "cor:det-N")
    assert failed == {r.name for r in report if r.applies and not r.name.startswith(unaffected)}
    assert not report
    assert repr(report).count("FAILS") == len(failed)


def test_text_and_html_show_the_same_table():
    report = check_identities(np.diag([1, 1, 0]), X)
    lines = str(report).splitlines()
    rows = list(ElementTree.fromstring(report._repr_html_()).iter("tr"))
    assert len(lines) == len(rows) == len(report) + 1
    for line, row in zip(lines, rows, strict=True):
        assert line.split() == " ".join(row.itertext()).split()
    assert "unmet: A is non-singular" in str(report)


def test_pickling_and_unknown_names():
    report = check_identities(A, X)
    assert pickle.loads(pickle.dumps(report)) == report
    with pytest.raises(KeyError, match="thm:pdet"):
        report["pdet"]
