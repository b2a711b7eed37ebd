"""An ensemble filter of your own is its analysis alone. This one halves the Kalman gain on the anomalies.

lagtorch --config-dir examples +experiment=sparse "filters=[denkf,half_gain]" duration=100
"""

import torch

import lagtorch


class HalfGain(lagtorch.EnsembleFilter):
    def analyse(self, ensemble: torch.Tensor, measurements: lagtorch.Measurements) -> torch.Tensor:
        mean_prediction = measurements.predicted.mean(1, keepdim=True)  # [runs, 1, observations]
        spread = measurements.predicted - mean_prediction  # [runs, members, observations]
        anomalies = ensemble - ensemble.mean(1, keepdim=True)  # [runs, members, coefficients]
        error = (ensemble.shape[1] - 1) * measurements.variance.diag_embed()
        gain = torch.linalg.solve(spread.mT @ spread + error, spread.mT @ anomalies)
        innovation = measurements.observed[:, None] - mean_prediction
        return ensemble + (innovation - spread / 2) @ gain
