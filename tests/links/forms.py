"""One state, written as many programs and people write it."""

import io
import json

import h5py
import numpy as np
import pandas as pd
import scipy.io

# Made up: positive, of trace 1, exact in four decimals, and without any symmetry.
_UPPER = np.array(
    [
        [0.4512, -0.0213 + 0.0147j, 0.0321 - 0.0088j, 0.2514 - 0.2833j],
        [0, 0.0631, -0.0075 - 0.0119j, -0.0162j],
        [0, 0, 0.0488, 0.0234],
        [0, 0, 0, 0.4369],
    ]
)
RHO = _UPPER + np.triu(_UPPER, 1).conj().T + 0.0
WERNER = np.array([[0.45, 0, 0, 0.4], [0, 0.05, 0, 0], [0, 0, 0.05, 0], [0.4, 0, 0, 0.45]])
WEIGHTS = {"phi_plus": 0.8, "phi_minus": 0.11, "psi_plus": 0.06, "psi_minus": 0.03}
HV = ["HH", "HV", "VH", "VV"]
BITS = ["00", "01", "10", "11"]
SHUFFLE = [0, 3, 1, 2]
# Φ+, Φ-, Ψ+, Ψ- as columns.
BELL = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1, -1, 0]]).T / np.sqrt(2)


def tight(z, unit="j"):
    return f"{z.real:.4f}{z.imag:+.4f}{unit}"


def spaced(z, unit="i"):
    return f"{z.real:.4f} {'-' if z.imag < 0 else '+'} {abs(z.imag):.4f}{unit}"


def short(z, unit="i"):
    """Without the parts that are zero."""
    return f"{z.real:g}" if not z.imag else f"{z.imag:g}{unit}" if not z.real else spaced(z, unit)


def real(x):
    return f"{x:.4f}"


def table(matrix, cell=tight, gap=",", end="\n", labels=None):
    rows = [gap.join(map(cell, row)) for row in matrix]
    return end.join(rows if labels is None else [f"{a}{gap}{b}" for a, b in zip(labels, rows, strict=True)])


def nested(matrix, cell, brackets="[]", end=",\n "):
    left, right = brackets
    return 2 * left + table(matrix, cell, ", ", right + end + left) + 2 * right


def savetxt(array, **options):
    file = io.StringIO()
    np.savetxt(file, array, **options)
    return file.getvalue()


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def text_forms(rho=RHO):
    re, im = rho.real, rho.imag
    pairs = np.stack([re, im], axis=-1)
    shuffled, shuffled_names = rho[np.ix_(SHUFFLE, SHUFFLE)], [HV[i] for i in SHUFFLE]
    frame = pd.DataFrame(rho)
    places = [(i, j) for j in range(4) for i in range(4)]

    def comma(cell):
        return lambda z: cell(z).replace(".", ",")

    def blocks(first, second, **options):
        return f"{first}\n{table(re, real, **options)}\n\n{second}\n{table(im, real, **options)}\n"

    return {
        "csv": table(rho),
        "tabs": table(rho, gap="\t"),
        "semicolons": table(rho, gap=";"),
        "spaces": table(rho, gap=" "),
        "spaced with single spaces": table(rho, spaced, " "),
        "short": table(rho, short, ", "),
        "short with spaces": table(rho, short, "   "),
        "unit first": table(rho, lambda z: f"{z.real:g}{'-' if z.imag < 0 else '+'}i{abs(z.imag):g}"),
        "unit times": table(rho, lambda z: f"{z.real:g} {'-' if z.imag < 0 else '+'} 1j*{abs(z.imag):g}"),
        "times unit": table(rho, lambda z: spaced(z, "*1j")),
        "imaginary first": table(rho, lambda z: f"{z.imag:g}*I {'-' if z.real < 0 else '+'} {abs(z.real):g}"),
        "plus minus": table(rho, lambda z: f"{z.real:g}+{z.imag:g}j"),
        "unicode minus": table(rho, lambda z: f"{z:.3e}").replace("-", "−"),
        "no-break spaces": table(rho, spaced, "\t").replace(" ", "\u00a0"),
        "uncertainties": table(rho, lambda z: f"{z.real:.4f}(12){z.imag:+.4f}(9)i"),
        "quoted": table(rho, lambda z: f'"{tight(z)}"'),
        "trailing cells": table(rho, end=",,\n,,,,\n"),
        "a column of notes": table(rho, end=",checked 2 times\n") + ",fine",
        "decimal commas": table(rho, comma(tight), ";"),
        "decimal commas and tabs": table(rho, comma(short), "\t"),
        "decimal commas and spaces": table(rho, comma(tight), " "),
        "decimal commas in quotes": table(rho, lambda z: f'"{comma(short)(z)}"'),
        "decimal comma blocks": "sep=;\n"
        + blocks("Realteil;;;", "Imaginärteil;;;", gap=";").replace(".", ","),
        "titles": f"Run 12, 2026-03-01 14:05:09\nF = 0.82, C = 0.61, S = 2.4\n2026\n\n{table(rho)}\nend",
        "export details": f"Exported by,lab 3\nDate,01/02/2026\nCounts,1200,340,17,1180\n,,,\n{table(rho)}",
        "eigenvalues below": f"{table(rho)}\nEigenvalues: 0.83 0.07 0.06 0.04\nFidelity with Phi+: 0.69",
        "size above": f"4 4\n{table(rho)}",
        "comments": "# 1 0 0 0\n% 0.5,0.5\n// target HH+VV, errors HV and VH\n" + table(rho, end=" # 1 2\n"),
        "code fence": f"```text\n{table(rho)}\n```",
        "markdown": f"| |{'|'.join(HV)}|\n|---|---|---|---|---|\n|"
        + table(rho, gap="|", end="|\n|", labels=HV),
        "labels": f",{','.join(HV)}\n{table(rho, labels=HV)}",
        "bit labels": f"  {' '.join(BITS)}\n{table(rho, gap=' ', labels=BITS)}",
        "bit labels through a spreadsheet": f",0,1,10,11\n{table(rho, labels=[0, 1, 10, 11])}",
        "kets": ",".join(f"|{b}⟩" for b in BITS) + "\n" + table(rho, labels=[f"<{b}|" for b in BITS]),
        "numbered rows": "c1,c2,c3,c4\n" + table(rho, labels=[f"row {i}:" for i in (1, 2, 3, 4)]),
        "another order": f",{','.join(shuffled_names)}\n{table(shuffled, labels=shuffled_names)}",
        "another order in a comment": savetxt(shuffled, header=" ".join(shuffled_names)),
        "columns reversed": f"{','.join(HV[::-1])}\n{table(rho[:, ::-1])}",
        "bell basis": "Φ+,Φ-,Ψ+,Ψ-\n" + table(BELL.T @ rho @ BELL, lambda z: f"{z:.16f}"),
        "two blocks": table(np.vstack([re, im]), real, " "),
        "headed blocks": blocks("Real part (run 3)", "Imaginary part"),
        "commented blocks": blocks("# Re", "# Im", gap="\t"),
        "labelled blocks": blocks(*(f"{part},{','.join(HV)}" for part in ("Re", "Im")), labels=HV),
        "imaginary block first": f"Im\n{table(im, real)}\nRe\n{table(re, real)}",
        "imaginary block with units": f"{table(re, real)}\n{table(im, lambda x: f'{x:g}i')}",
        "negatives in brackets": table(np.vstack([re, im]), lambda x: f"({-x:.4f})" if x < 0 else real(x)),
        "side by side": "Re,,,,Im\n0,1,2,3,0,1,2,3\n" + table(np.hstack([re, im]), real),
        "interleaved": savetxt(rho.view(float)),
        "pairs": table(rho, lambda z: f"({z.real:g},{z.imag:g})", " "),
        "fortran": table(rho, lambda z: f"( {z.real:.6E}, {z.imag:.6E})".replace("E", "D"), " "),
        "two columns": "re,im\n" + table(pairs.reshape(16, 2), real),
        "one column": savetxt(rho.ravel()),
        "entry list": "i,j,re,im\n" + "\n".join(f"{i + 1},{j + 1},{re[i, j]},{im[i, j]}" for i, j in places),
        "named entry list": "\n".join(f"{HV[i]},{HV[j]},{re[i, j]},{im[i, j]}" for i, j in places),
        "savetxt": savetxt(rho),
        "savetxt csv": savetxt(rho, delimiter=",", header="rho"),
        "numpy print": str(rho),
        "numpy repr": "Out[12]:\n" + repr(rho),
        "numpy wrapped": np.array2string(rho, max_line_width=40),
        "numpy scientific": np.array2string(rho, formatter={"complex_kind": "{:.8e}".format}),
        "numpy complex64": np.array_repr(rho.astype(np.complex64), precision=5),
        "numpy blocks": f"real:\n{re}\nimag:\n{im}",
        "numpy sum": f"rho = np.array({re.tolist()}) + 1j*np.array({im.tolist()})",
        "numpy scalars": str([list(row) for row in rho]),
        "python list": str(rho.tolist()),
        "python dict": str({"real": re.tolist(), "imag": im.tolist()}),
        "qutip": "Quantum object: dims=[[2, 2], [2, 2]], shape=(4, 4), type='oper', "
        f"dtype=Dense, isherm=True\nQobj data =\n{np.array2string(rho, max_line_width=60)}",
        "qiskit": f"DensityMatrix({np.array2string(rho, 50, separator=', ')},\n              dims=(2, 2))",
        "sympy": f"Matrix({nested(rho, lambda z: short(z, '*I'), end=', ')})",
        "latex": "\\begin{pmatrix}\n"
        + table(rho, lambda z: short(z, " i"), " & ", " \\\\\n")
        + "\n\\end{pmatrix}",
        "pandas csv": frame.to_csv(),
        "pandas header": frame.to_csv(index=False),
        "pandas index": frame.to_csv(header=False),
        "pandas blocks": pd.DataFrame(re).to_csv() + pd.DataFrame(im).to_csv(),
        "pandas stacked": pd.DataFrame(np.vstack([re, im])).to_csv(sep=";", decimal=","),
        "pandas print": frame.to_string(),
        "pandas wrapped": frame.to_string(line_width=60),
        "matlab": f">> rho\n\nrho =\n\n{table(rho, spaced, '   ')}\n\n>> ",
        "matlab columns": f"rho =\n\n  Columns 1 through 3\n\n{table(rho[:, :3], spaced, '  ')}\n\n"
        f"  Column 4\n\n{table(rho[:, 3:], spaced)}\n",
        "octave columns": f"rho =\n Columns 1 and 2:\n{table(rho[:, :2], spaced, '  ')}\n"
        f" Columns 3 and 4:\n{table(rho[:, 2:], spaced, '  ')}",
        "matlab scale": f"rho =\n\n   1.0e-01 *\n\n{table(10 * rho, spaced, '   ')}",
        "matlab scaled imaginary": f"re =\n{table(re, real)}\nim =\n  1.0e-03 *\n{table(1e3 * im, real)}",
        "matlab scaled real": f"ans =\n  1.0e-01 *\n{table(10 * re, real)}\nans =\n{table(im, real)}",
        "matlab scale and a label": f"1e-1 *\n{table(10 * re, real)}\nim = {table(im, real)}",
        "matlab literal": "rho = [" + table(rho, lambda z: short(z).replace(" ", ""), " ", "; ...\n") + "];",
        "mat2str": f"[{table(rho, lambda z: tight(z, 'i'), ' ', ';')}]",
        "octave save": "# name: rho\n# type: complex matrix\n# rows: 4\n# columns: 4\n"
        + table(rho, lambda z: f" ({z.real:g},{z.imag:g})", ""),
        "julia": "julia> ρ\n4×4 Matrix{ComplexF64}:\n" + table(rho, lambda z: tight(z, "im"), "  "),
        "julia show": f"ComplexF64[{table(rho, lambda z: spaced(z, 'im'), ' ', '; ')}]",
        "mathematica": "Out[7]= " + nested(rho, lambda z: short(z, " I"), "{}"),
        "mathematica powers": nested(rho, lambda z: f"{z.real * 100:g}*^-2 + {z.imag * 10:g}*10^-1*I", "{}"),
        "mathematica wrapped": nested(rho, lambda z: spaced(z, "*I"), "{}").replace("- ", "- \n  "),
        "mathematica full form": nested(rho, lambda z: f"Complex[{z.real:g}`, {z.imag:g}`]", "{}"),
        "fractions": table(rho, lambda z: f"{z.real * 1e4:.0f}/10000{z.imag * 1e4:+.0f}*I/10000"),
        "r": "  [,1] [,2] [,3] [,4]\n"
        + table(rho, lambda z: tight(z, "i"), " ", labels=[f"[{i},]" for i in "1234"]),
    }


def json_forms(rho=RHO):
    re, im = rho.real.tolist(), rho.imag.tolist()
    pairs = np.stack([rho.real, rho.imag], axis=-1).tolist()
    strings = [[str(z) for z in row] for row in rho.tolist()]
    trees = {
        "strings": strings,
        "pairs": pairs,
        "two blocks": [re, im],
        "parts": {"real": re, "imag": im},
        "short parts": {"im": im, "re": re, "settings": [list(name) for name in HV], "dims": [2, 2]},
        "named parts": {"rho_real": re, "rho_imag": im, "counts": list(range(16))},
        "camel case": {"rhoRe": re, "rhoIm": im},
        "flat parts": {"real": rho.real.ravel().tolist(), "imag": rho.imag.ravel().tolist()},
        "nested": {"date": "2026-03-01", "result": {"rho": {"real": re, "imag": im}, "fidelity": 0.8}},
        "objects": [[{"re": a, "im": b} for a, b in row] for row in pairs],
        "tagged": {"rho": [[{"__type__": "complex", "__value__": pair} for pair in row] for row in pairs]},
        "beside its target": {"rho": pairs, "target": np.outer(BELL[:, 0], BELL[:, 0]).tolist()},
        "beside its weights": {"density_matrix": strings, "bell": WEIGHTS, "eigenvalues": [0.8, 0.1, 0.1, 0]},
        "ideal alone": {"rho_theory": pairs, "dims": [2, 2], "tags": ["model"]},
        "another order in one string": {
            "basis": ", ".join(HV[i] for i in SHUFFLE),
            "rho": [[pairs[i][j] for j in SHUFFLE] for i in SHUFFLE],
        },
        "another order": {
            "basis": [HV[i] for i in SHUFFLE],
            "rho": [[pairs[i][j] for j in SHUFFLE] for i in SHUFFLE],
        },
    }
    forms = {f"json {name}": json.dumps(tree) for name, tree in trees.items()}
    return forms | {
        "json indented": json.dumps(trees["parts"], indent=2),
        "json with a comment": "// run 3\n" + json.dumps(trees["parts"], indent=2),
        "json in a code fence": "```json\n" + json.dumps(trees["objects"])[:-1] + ",]\n```",
        "json from pandas": pd.DataFrame(rho).to_json(orient="split"),
    }


def numpy_forms(rho=RHO):
    return {
        "npy": saved(np.save, rho),
        "npy in column order": saved(np.save, np.asfortranarray(rho)),
        "npy big-endian": saved(np.save, rho.astype(">c16")),
        "npy batch of one": saved(np.save, rho[None]),
        "npy parts": saved(np.save, np.stack([rho.real, rho.imag])),
        "npz": saved(np.savez, rho, counts=np.zeros(100_000), shots=5),
        "npz parts": saved(np.savez_compressed, re=rho.real, im=rho.imag),
    }


def matlab_hdf5(rho=RHO):
    """The layout of -v7.3: HDF5 behind a 512-byte header, columns first, with compound complex numbers."""
    file = io.BytesIO()
    with h5py.File(file, "w", userblock_size=512) as store:
        data = np.rec.fromarrays([rho.T.real, rho.T.imag], names="real,imag")
        store.create_dataset("result/rho", data=data).attrs["MATLAB_class"] = np.bytes_("double")
        store.create_dataset("counts", shape=(10**6, 10**6), dtype=float, chunks=(10, 10))
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM" + file.getvalue()[128:]


def matlab_forms(rho=RHO):
    struct = {"result": {"rho": rho, "note": "run 3"}, "counts": np.ones((100, 100)), "n": 3}
    return {
        "mat v4": saved(scipy.io.savemat, {"re": rho.real, "im": rho.imag}, format="4"),
        "mat v7": saved(scipy.io.savemat, struct, do_compression=True),
        "mat v7.3": matlab_hdf5(rho),
    }


def weight_forms():
    names, values = list(WEIGHTS), list(WEIGHTS.values())
    greek = ["Φ+", "Φ−", "Ψ+", "Ψ−"]

    def rows(pattern, names=names, end="\n"):
        return end.join(
            pattern.format(name, value, 100 * value) for name, value in zip(names, values, strict=True)
        )

    return {
        "csv": "state,weight\n" + rows("{},{}"),
        "colons": "Bell weights, run 3\nTarget: Phi+\n" + rows("{}: {}"),
        "one line": rows("{}={}", end=", "),
        "greek": rows("{} {}", greek),
        "superscripts": rows("|{}⟩\t{}", ["Φ⁺", "Φ⁻", "Ψ⁺", "Ψ⁻"]),
        "latex": rows("${}$ & {} \\\\", ["\\Phi^+", "\\Phi^{-}", "\\Psi^{+}", "\\Psi^-"]),
        "words": rows("{} = {}", ["Phi plus", "PHI-MINUS", "PsiPlus", "psi minus"]),
        "probabilities": rows("P({}) = {}", ["phi+", "phi-", "psi+", "psi-"]),
        "values first": rows("{1} {0}"),
        "values below": rows("{}:\n  {}"),
        "percentages": rows("{0}: {2:g} %"),
        "uncertainties": rows("{} = {} ± 0.01", greek),
        "a column of errors": "name,weight,error\n" + rows("{},{},0.004"),
        "a column of counts": rows("{0},{2:.0f},{1}"),
        "decimal commas": rows("{};{}").replace(".", ","),
        "header": f"{','.join(names)}\n{','.join(map(str, values))}",
        "greek header": f"{' '.join(greek)}\n{' '.join(map(str, values))}",
        "header and decimal commas": f"{';'.join(greek)}\n{';'.join(map(str, values))}".replace(".", ","),
        "commented header": savetxt([values], header=" ".join(names)),
        "unpacked": f"{', '.join(names)} = {', '.join(map(str, values))}",
        "pandas row": pd.DataFrame([{"run": 7, **WEIGHTS}]).to_csv(),
        "pandas print": pd.DataFrame([WEIGHTS]).to_string(),
        "pandas series": pd.Series(WEIGHTS).to_csv(),
        "pandas columns": pd.DataFrame({"state": names, "p": values}).to_csv(),
        "python dict": str(WEIGHTS),
        "json": json.dumps(WEIGHTS),
        "json nested": json.dumps({"weights": dict(zip(greek, values, strict=True)), "shots": 100}),
        "json lists": json.dumps({"names": names, "weights": values}),
        "json pairs": json.dumps(list(WEIGHTS.items())),
        "json records": json.dumps([{"state": name, "p": value} for name, value in WEIGHTS.items()]),
        "json from pandas": pd.DataFrame([WEIGHTS]).to_json(),
    }
