import contextlib
import random

import jax
import numpy as np
import pytest
from scipy.ndimage import correlate1d

import jaxorbit as jo
from jaxorbit._models.refusal import Refusal

CELL = r"""# Every kind of statement, as caf%s people abbreviate them.
" A comment for XPPAUT's window {a=1}
PARAMS gL=.5, E=-1  tau = 2 unused
num half=.5
!Rate=1/TAU
dV/dT = -leak + drive(T) \
   + pull
w ' = (winf(v, HALF) - W)*rate  # Slow.
leak=gl*gap
gap=v-e
pull=sum(0,2)of(i'*shift(u1,i'))
winf(x,v)=v*x^2
drive(t)=if(t>1)then(3)else(heav(t))
%%[1..2]
u[j]'=u[j+1]-[j*2]*u[j]
%%
u3'=-u[3]
i v=2
w(0)=2*half+e+4
init u[1..3]=[j]
aux I.total=leak+1
aux leak=2*leak
b v-v'
set other {tau=9, v=0}
only v
@ total=20, meth=cvode, xp=V
"""


@pytest.fixture
def read(tmp_path):
    def read(text):
        (path := tmp_path / "model.ode").write_bytes(text if type(text) is bytes else text.encode())
        return jo.read_model(path)

    return read


@pytest.mark.parametrize(
    "text",
    [
        CELL % "e" + "done\nThis is prose.",
        "\ufeff" + (CELL % "é").replace("\n", " \r\n") + "d\r\n",
        (CELL % "é").replace(" ", "\t").rstrip().encode("latin-1"),
    ],
)
def test_every_kind_of_statement(read, text):
    model = read(text)
    assert model.state_names == ("V", "w", "u1", "u2", "u3")
    assert model.parameters == {"gL": 0.5, "E": -1, "tau": 2, "unused": 0}
    np.testing.assert_array_equal(x := model.initial_state, [2, 4, 1, 2, 3])
    np.testing.assert_allclose(model(0.0, x), [7.5, -1, 0, -5, -3])
    np.testing.assert_allclose(model.replace(tau=4)(2.0, x)[:2], [9.5, -0.5])
    assert [model.value(name, 0, x) for name in ("leak", "aux leak", "I.total")] == [1.5, 3, 2.5]


# As XPPAUT 6.11 computes them, with a=2 and b=3; it does not take those of the last line.
VALUES = """-a^2:-4 a^b^2:64 a**b:8 1/a/4:.125 a<b+5:6 a+1<b:3 4*a<b:4 a^2<b:0 -a<b:-1 1|0&0:1
1|1-1:0 a&b*4:4 not(0)+1:2 not(a)<1:1 a!=b:1 heav(a-2):1 sign(a-2):0 mod(-a,b):1 flr(-1/a):-1
5*if(a-2)then(1)else(b)^2:45 sum(1,3.9)of(i'):6 sum(3,1)of(i'):0 shift(a,1.9):3 1.e1:10 log(exp(a)):2
file(a-1):3 file(a-b):-1 file(a+b):.5 file(3):3.5 square(a-1):2 square(a+b):22 scaled(b):20
a^-1*b:1.5 a*-b^2:-18 a--b:5 +a:2 ceil(1/a):1"""


@pytest.mark.parametrize("case", VALUES.split())
def test_formulas_mean_what_they_do_in_xppaut(read, tmp_path, case):
    formula, value = case.split(":")
    (tmp_path / "values.tab").write_text("3 points\n0\n4\n1\n5\n2\n")
    tables = "table file values.tab\ntable square % 3 0 4 t^2\ntable % scaled 3 0 4 a*t^2"
    model = read(f"x'={formula}\npar a=2,b=3\n{tables}")
    np.testing.assert_allclose(model(0.0, [0.0]), [float(value)])


def test_a_parameter_that_counts_terms_cannot_change(read):
    model = read("x'=k*sum(1,last)of(i')\nlast=n-1\npar n=4,k=1")
    assert model.parameters == {"k": 1} and model(0.0, [0.0]) == [6]


@pytest.mark.parametrize("text", ["x(t+1)=2*y\ny'=x", "x'=2*y\ny'=x\n@ METH=Disc"])
def test_difference_equations(read, text):
    model = read(f"{text}\naux time=t")
    assert isinstance(model, jo.Map)
    np.testing.assert_array_equal(model(np.array([1.0, 3.0])), [6, 1])


def test_options_that_matter(read):
    model = read("x'=1\ny'=1\ny(0)=t\n@ t0=3, fold=Y, tor_per=6.283")
    assert model.angles == {1: 2 * np.pi} and model.initial_state[1] == 3


@pytest.mark.parametrize(
    "kind, mode", [("even", "mirror"), ("0", "constant"), ("periodic", "wrap")]
)
def test_arrays_and_their_sums(read, kind, mode):
    model = read(
        f"table w % 9 -4 4 exp(a*t)\nspecial z=conv({kind},60,4,w,u0)\npar a=.3\n"
        "u[0..59]'=z([j])-heav(u[j])*[j]+t"
    )
    x = np.random.default_rng(0).normal(size=60)
    expected = correlate1d(x, np.exp(0.3 * np.arange(-4, 5)), mode=mode) - (x > 0) * np.arange(60)
    np.testing.assert_allclose(model(2.0, x), expected + 2)
    assert len(jax.make_jaxpr(model)(2.0, x).eqns) < 100


def test_matrices(read):
    model = read(
        "table w % 6 0 5 t+1\ntable c % 4 0 3 2-t\nspecial m=mmult(3,2,w,u0)\n"
        "special s=sparse(2,2,w,c,u0)\nu[0..1]'=m([j])\nu2'=s(0)+1000*s(1)"
    )
    np.testing.assert_array_equal(model(0.0, [1.0, 10, 100]), [321, 654, 120 + 3000])


def test_the_order_of_a_global(read):
    model = read(
        "x'=1\ny'=0\nz'=0\nold=x\npar a=1,b=7\ninit x=2\n"
        "global -1 {x - 1} {x=-9; y=x; a=5; z=old+a}\nglobal 0 t {y=x*b}"
    )
    assert model.state_names == ("x", "y", "z", "a") and model.parameters == {"b": 7}
    np.testing.assert_array_equal(model.initial_state, [2, 14, 0, 1])
    (reset,) = model.resets
    assert reset.direction == -1 and reset.when(0.0, [3.0, 0, 0, 1]) == 2
    np.testing.assert_array_equal(reset.to(0.0, [1.0, 0, 0, 1]), [-9, -9, 2, 5])


def test_a_global_sets_off_those_that_it_jumps_over(read):
    model = read("v[1..4]'=1\nglobal 1 v[1..3]-1 {v[j]=0;v[j+1]=v[j+1]+.25}")
    fire = lambda *x: model.resets[0].to(0.0, np.array(x)).tolist()
    assert fire(1, 0.875, 0.875, 0) == [0, 0, 0, 0.25]
    assert fire(1, 0.5, 0.875, 0) == [0, 0.75, 0.875, 0]


@pytest.mark.parametrize("sign, time", [(1, 11), (-1, 10)])
def test_a_clock(read, sign, time):
    (reset,) = read(f"x'=0\nglobal {sign} mod(t,5)-1 {{x=x+1}}").resets
    assert reset.direction == 1
    np.testing.assert_allclose([reset.when(time + d, [0.0]) for d in (-0.5, 0.5)], [-0.5, 0.5])


@pytest.mark.slow
def test_an_algebraic_equation_is_solved_from_its_guess(read):
    """y = -√x, so √x falls at a constant rate."""
    model = read("x'=y\n0=y^2-x\nSOLVE y=-1\nx(0)=4")
    assert isinstance(model, jo.ImplicitSystem) and model.state_names == ("x", "y")
    states = jo.simulate(model, model.initial_state, [0, 1]).xs
    np.testing.assert_allclose(states, [[4, -2], [2.25, -1.5]], rtol=1e-9)


def test_a_solved_variable_needs_no_guess(read):
    assert read("x'=-x\n0=x+y-1\nsolv y").state_names == ("x", "y")


REFUSED = {
    "noise": ["wiener w", "y'=ran(1)", "markov z 2", "special z=gill(0,x)"],
    "integral": ["y(t)=int{exp(-t)#x}", "y'=int[.5]{x}", "volt y=x"],
    "a delay a": ["y'=delay(x,1)\nglobal 1 x-1 {x=0}", "y(t+1)=delay(x,1)"],
    "algebraic": ["0=x-y", "solv y=1"],
    "library": ["export {x} {y}", "@ dll_lib=a.so"],
    "include": ["#include other.ode"],
    "options": ["options my.opt"],
    "Bessel": ["y'=besselj(0,x)"],
    "place of a number": ["par a=1/2", "init x=2*3", "par a=1e999"],
    "unknown statement": ["hello there", "x y=2", "global 2 x {x=1}", "global 1 x {}"],
    "unknown name": ["y'=z", "y'=i'"],
    "unknown function": ["y'=x(2)", "y'=__import__(x)"],
    "mistake": ["y'=2x", "y'=x)", "y'=max(1,)", "y'=if(x,1)then(1)else(2)", "y'=then(1)"],
    "unfinished": ["y'=(x", "y'=", "y'=if(x)then(1)"],
    "second definition": ["X=1"],
    "cannot be declared": ["par t=1"],
    "circular": ["a=a+1", "f(u)=f(u)\ny'=f(x)", "a=shift(x,a)", "table w % 2 0 1 w(t)"],
    "no variable": ["init y=1", "y'=shift(x,2)", "@ fold=y"],
    "change": ["y'=shift(x,x)", "y'=sum(0,t)of(1)"],
    "index": ["y[1..2]'=[2*j]", "y'=[j]"],
    "not closed": ["%[1..2]"],
    "reads the time": ["y(t+1)=t"],
    "takes as discrete": ["@ meth=dopri"],
    "sign 0": ["global 0 x-1 {x=0}"],
    "condition jumps": ["global 1 x>1 {x=0}", "global 1 mod(x,2)-1 {x=0}"],
    "sets 'arret'": ["global 1 x {arret=1}"],
    "reads a variable": ["table w % 2 0 1 x"],
    "limit": [
        "y[0..999999999]'=0",
        "y'=sum(0,1e15)of(1)",
        "y'=" + "(" * 999 + "x" + ")" * 999,
        "y'=f60(x)\nf0(u)=u\nf[1..60](u)=f[j-1](u+1)*f[j-1](2*u)",
    ],
}


@pytest.mark.parametrize("cause, line", [(k, v) for k, lines in REFUSED.items() for v in lines])
def test_a_refusal_names_the_construct_and_its_line(read, cause, line):
    with pytest.raises(ValueError, match=f"(?=.*{cause})model.ode has .* on line 3"):
        read(f"x'=1\n\n{line}")


def test_a_table_comes_only_from_beside_the_file(tmp_path):
    (folder := tmp_path / "inner").mkdir()
    (outside := tmp_path / "far.tab").write_text("2\n0\n1\n5\n6\n")
    (folder / "link.tab").symlink_to(outside)
    for name in ("../far.tab", outside, "link.tab", "missing.tab", "."):
        (path := folder / "model.ode").write_text(f"x'=w(x)\ntable w {name}")
        with pytest.raises(ValueError, match="no file beside it"):
            jo.read_model(path)


def test_damaged_files_are_read_or_refused(read):
    rng, pieces = random.Random(0), [*"()[]{}%#=',;!@\\\n-^.0jt\0é", "..", "9" * 30, "sum", "1e400"]
    extra = "global 1 v-1 {v=0;tau=w}\ntable s % 3 0 1 t*e\nspecial z=conv(e,3,1,s,u1)\nq=z(1)+s(v)"
    accepted = 0
    for _ in range(400):
        text = CELL % "e" + extra
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(text))
            text = text[:place] + rng.choice(["", *pieces]) + text[place + rng.randint(0, 3) :]
        with contextlib.suppress(Refusal):
            model = read(text)
            accepted += len(model(0.0, model.initial_state)) > 0
    assert 40 < accepted < 360
