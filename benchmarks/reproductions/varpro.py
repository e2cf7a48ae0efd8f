"""Hong and Fitzgibbon, ICCV 2015, Table 4."""

import datasets

import pymanopt_mc as mc
from reproductions import report

# name: the rank, and the best known RMS.
BEST_KNOWN = {
    "dino_trimmed": (4, 1.084673),
    "giraffe": (6, 0.322795),
    "face_trimmed": (4, 0.022461),
}


def structure_from_motion(options):
    """The RMS over the observed entries, and the iterations of all starts together."""
    report.header("set", "rank", "best known", "RMS", "iterations")
    curves = {}
    for name, (rank, best) in BEST_KNOWN.items():
        entries, results = datasets.sfm(options.data, name), []
        for seed in report.seeds(options):
            fit = mc.complete(entries, rank, method="varpro", random_state=seed)
            results.append(report.Trial(fit.history["residual"], fit.converged, fit.rmse(entries)))
        rms = report.span([result.error for result in results], ".6f")
        report.row(name, rank, best, rms, report.iterations(results))
        curves[name] = {"varpro, with its restarts": results}
    return report.convergence_plot(curves)
