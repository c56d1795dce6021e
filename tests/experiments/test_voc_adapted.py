import json

import numpy as np
import pytest

from experiments import plots, voc_adapted
from experiments.support import detection_study
from experiments.support.windows import Windows
from spp_jax import box_iou, detect
from tests.samples import scene, scene_folder, tiny_resnet


def test_every_claim_is_measured_and_timed_and_the_study_resumes(tmp_path, monkeypatch, capsys):
    tiny_resnet().save(tmp_path / "backbone")
    settings = voc_adapted.Settings(
        str(scene_folder(tmp_path / "scenes", 3, 2)),
        str(tmp_path / "backbone"),
        tmp_path / "out.json",
        background=5,
        openvino=True,
        timed_images=1,
        scales=(192,),
        max_windows=20,
        fine_tune_steps=2,
    )
    results = voc_adapted.measure(settings)
    scores, claims = results["scores"], list(results["claims"].values())
    assert [each["claim"] for each in claims] == [claim.name for claim in voc_adapted.CLAIMS]
    for each in claims:
        expected = scores[each["row"]]["mAP"] - scores[each["against"]]["mAP"]
        assert each["change"] == pytest.approx(expected)
    margins = results["margins"]["OpenVINO against JAX"]
    assert margins["rms"] < 0.1 * margins["spread"]
    assert results["seconds"]["thinned"]["windows"] < results["seconds"]["all windows"]["windows"]
    assert plots.adapted_claims(results).axes[0].lines[1].get_xdata()[-1] == pytest.approx(1.1)
    monkeypatch.setattr(detection_study, "fit_paper", None)
    voc_adapted.main(settings)
    assert "| the same, fitted on both " in capsys.readouterr().out
    assert json.loads(settings.out.read_text())["results"]["scores"] == scores


def test_sampling_keeps_every_window_on_an_object_and_a_few_others():
    example, config = scene(0), detect.ProposalConfig("edge-boxes", 60, grid_shapes=((0.45, 0.45),))

    def counts(source):
        overlaps = box_iou(source(example.image), example.objects.boxes).max(axis=1)
        return np.bincount(overlaps >= 0.5).tolist()

    background, on_objects = counts(Windows(background=3).for_testing(config))
    assert background > 3
    assert counts(Windows(background=3).for_fitting(config, [example])) == [3, on_objects]
