import itertools
from types import SimpleNamespace

import numpy as np
from scipy.spatial import KDTree

from jaxorbit._search.catalogue import Catalogue
from jaxorbit._search.close_returns import Signer


def signatures_of(words):
    """Of loops that make one turn for each letter, on the side that it says."""
    sides = np.repeat(words, 4, 1) / 4
    integrals = np.stack([sides, 0 * sides, 0 * sides], 2)
    lengths = np.full(len(words), float(words.shape[1]))
    return Signer(np.eye(3), sides.shape[1], 1.0).of_bins(integrals, lengths)


def test_signatures_tell_the_order_of_the_turns_but_not_the_start():
    rotations = lambda word: (word[i:] + word[:i] for i in range(len(word)))
    words = np.array(sorted({min(rotations(w)) for w in itertools.product((-1, 1), repeat=15)}))
    signatures = signatures_of(words)
    np.testing.assert_allclose(signatures_of(np.roll(words, 4, 1)), signatures, atol=1e-9)
    assert KDTree(signatures).query(signatures, 2)[0][:, 1].min() > 1


def test_signatures_tell_a_symmetric_loop_from_its_reverse():
    half = np.array([1, 1, 1, -1, 1, 1, -1, 1, -1, 1])
    word = np.append(half, -half)
    forward, backward = signatures_of(np.array([word, word[::-1]]))
    assert np.linalg.norm(forward - backward) > 0.1


def test_doubtful_candidates_are_tried_only_while_they_pay():
    stock = SimpleNamespace(signer=SimpleNamespace(turn=1.0))
    catalogue = Catalogue(None, stock, interval=1.0, max_period=10.0)
    at = lambda places: np.column_stack([np.full(len(places), 5.0), places])
    catalogue.known.add(at(2.0 * np.arange(400)))
    known, doubtful, far, long = [5, 0.1], [5, 0.9], [5, -3], [12, -3]
    candidates, gaps = np.array([known, doubtful, far, long]), np.full(4, 0.1)
    assert catalogue.looks_new(candidates, gaps).tolist() == [1, 2]
    failures = SimpleNamespace(success=np.zeros(200, bool))
    catalogue.record(at(2.0 * np.arange(100, 300) + 0.9), np.full(200, 0.1), failures)
    assert catalogue.looks_new(candidates, gaps).tolist() == [2]
