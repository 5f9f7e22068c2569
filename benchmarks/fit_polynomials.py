"""Fit the polynomials behind the vectorised exp, log and Mills ratio.

Run `python -m benchmarks.fit_polynomials` to write `bayesel/_simd/coefficients.py` again.
"""

from pathlib import Path

import mpmath as mp

MILLS_SHIFT = 5


def interpolate(function, lower, upper, count):
    """Monomial coefficients, lowest first, of the interpolant at `count` Chebyshev points."""
    coefficients, error = mp.chebyfit(function, [lower, upper], count, error=True, asc=True)
    return [float(c) for c in coefficients], float(error)


def exp_remainder(r):
    return (mp.expm1(r) - r) / r**2 if abs(r) > 1e-15 else mp.mpf(1) / 2


def log_remainder(square):
    s = mp.sqrt(square)
    return (2 * mp.atanh(s) / s - 2) / square if square else mp.mpf(2) / 3


def scaled_mills(u):
    if u == 1:
        return mp.mpf(1)
    x = MILLS_SHIFT * (1 + u) / (1 - u)
    return (x + MILLS_SHIFT) * mp.ncdf(-x) / mp.npdf(x)


def main():
    mp.mp.dps = 60
    half, edge = mp.log(2) / 2, (mp.sqrt(2) - 1) / (mp.sqrt(2) + 1)
    fits = {
        "EXP": ("(exp(r) - 1 - r) / r^2, |r| <= log(2) / 2", exp_remainder, -half, half, 10),
        "LOG": ("(2 atanh(s) / s - 2) / s^2, in powers of s^2", log_remainder, 0, edge**2, 7),
        "MILLS": ("(x + c) Phi(-x) / phi(x), in (x - c) / (x + c)", scaled_mills, -1, 1, 21),
    }
    lines = ['"""Polynomials, lowest power first. Written by benchmarks/fit_polynomials.py."""', ""]
    lines.append(f"MILLS_SHIFT = {float(MILLS_SHIFT)}  # c")
    for name, (meaning, *problem) in fits.items():
        coefficients, error = interpolate(*problem)
        lines += ["", f"# {meaning}; largest error {error:.0e}", f"{name} = ("]
        lines += [f"    {c!r}," for c in coefficients] + [")"]
    target = Path(__file__).parents[1] / "bayesel" / "_math" / "simd" / "coefficients.py"
    target.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
