"""The figures that the paper reports, in percent unless they are times. None of them is ours.

He, Zhang, Ren and Sun, "Spatial Pyramid Pooling in Deep Convolutional Networks for Visual
Recognition", TPAMI 2015.
"""

# Table 1: the side of each stage's map at 224.
MAP_SIZES = {
    "zf5": (55, 27, 13, 13, 13),
    "convnet5": (55, 27, 13, 13, 13),
    "overfeat5": (36, 18, 18, 18, 18),
    "overfeat7": (36, 18, 18, 18, 18, 18, 18),
}

# Tables 2 to 4 and section 3.1, on ImageNet 2012's validation set: (top-1, top-5) error by
# (backbone, training, views).
IMAGENET: dict[tuple[str, str, str], tuple[float | None, float | None]] = {
    ("zf5", "no-spp", "10-crop"): (35.99, 14.76),
    ("zf5", "single-size", "10-crop"): (34.98, 14.14),
    ("zf5", "multi-size", "10-crop"): (34.60, 13.64),
    ("zf5", "30-bins", "10-crop"): (35.06, 14.04),
    ("convnet5", "no-spp", "10-crop"): (34.93, 13.92),
    ("convnet5", "single-size", "10-crop"): (34.38, 13.54),
    ("convnet5", "multi-size", "10-crop"): (33.94, 13.33),
    ("overfeat5", "no-spp", "10-crop"): (34.13, 13.52),
    ("overfeat5", "single-size", "10-crop"): (32.87, 12.80),
    ("overfeat5", "multi-size", "10-crop"): (32.26, 12.33),
    ("overfeat7", "no-spp", "10-crop"): (32.01, 11.97),
    ("overfeat7", "single-size", "10-crop"): (30.36, 11.12),
    ("overfeat7", "multi-size", "10-crop"): (29.68, 10.95),
    ("overfeat7", "random-size", "10-crop"): (30.06, 10.96),
    ("zf5", "single-size", "crop"): (38.01, None),
    ("zf5", "single-size", "full"): (37.55, None),
    ("zf5", "multi-size", "crop"): (37.57, None),
    ("zf5", "multi-size", "full"): (37.07, None),
    ("overfeat7", "single-size", "crop"): (33.18, None),
    ("overfeat7", "single-size", "full"): (32.72, None),
    ("overfeat7", "multi-size", "crop"): (32.57, None),
    ("overfeat7", "multi-size", "full"): (31.25, None),
    ("overfeat7", "multi-size", "multi-scale"): (27.86, 9.14),
}

# Table 6: mAP of classification on VOC 2007 with SPP ZF-5, by (features, view).
VOC_CLASSIFICATION = {
    ("conv4", "crop"): 57.28,
    ("conv5", "crop"): 65.43,
    ("6x6", "crop"): 68.76,
    ("fc6", "crop"): 75.55,
    ("fc7", "crop"): 76.45,
    ("6x6", "full"): 70.82,
    ("fc6", "full"): 77.32,
    ("fc7", "full"): 78.39,
    ("6x6", "full, chosen scale"): 71.67,
    ("fc6", "full, chosen scale"): 78.78,
    ("fc7", "full, chosen scale"): 80.10,
}
# Its other columns: ZF-5 without SPP, and Overfeat-7, whose chosen scale is 364.
VOC_CLASSIFICATION_NO_SPP = {
    ("conv4", "crop"): 59.96,
    ("conv5", "crop"): 66.34,
    ("6x6", "crop"): 69.14,
    ("fc6", "crop"): 74.86,
    ("fc7", "crop"): 75.90,
}
VOC_CLASSIFICATION_OVERFEAT7 = {
    ("6x6", "full, chosen scale"): 76.09,
    ("fc6", "full, chosen scale"): 81.58,
    ("fc7", "full, chosen scale"): 82.44,
}

# Table 7 and section 3.3: accuracy on Caltech101 with SPP ZF-5, by (features, view).
CALTECH101 = {
    ("conv4", "crop"): 81.03,
    ("conv5", "crop"): 83.76,
    ("6x6", "crop"): 87.60,
    ("pyramid", "crop"): 89.47,
    ("fc6", "crop"): 88.54,
    ("fc7", "crop"): 86.10,
    ("pyramid", "warp"): 89.91,
    ("6x6", "full"): 89.46,
    ("pyramid", "full"): 91.44,
    ("fc6", "full"): 89.50,
    ("fc7", "full"): 87.08,
}
CALTECH101_NO_SPP = {
    ("conv4", "crop"): 80.12,
    ("conv5", "crop"): 84.40,
    ("6x6", "crop"): 87.98,
    ("fc6", "crop"): 87.86,
    ("fc7", "crop"): 85.30,
}
CALTECH101_OVERFEAT7 = {
    ("6x6", "full"): 91.46,
    ("pyramid", "full"): 93.42,
    ("fc6", "full"): 91.83,
    ("fc7", "full"): 90.00,
}

# Table 8: the best results, with Overfeat-7.
BEST_VOC_CLASSIFICATION, BEST_CALTECH101 = 82.44, 93.42

# Tables 9 and 10: mAP of detection on VOC 2007 with ZF-5, by (method, layer).
DETECTION = {
    ("1 scale", "pool5"): 43.0,
    ("1 scale", "fc6"): 42.5,
    ("1 scale", "ftfc6"): 52.3,
    ("1 scale", "ftfc7"): 54.5,
    ("1 scale", "ftfc7 bb"): 58.0,
    ("5 scales", "pool5"): 44.9,
    ("5 scales", "fc6"): 44.8,
    ("5 scales", "ftfc6"): 53.7,
    ("5 scales", "ftfc7"): 55.2,
    ("5 scales", "ftfc7 bb"): 59.2,
    ("R-CNN", "ftfc7"): 55.1,
    ("R-CNN", "ftfc7 bb"): 59.2,
}
# Table 9's R-CNN, which has AlexNet.
RCNN_POOL5 = 44.2
# Section 4.3: ftfc7 at five scales, tested on EdgeBoxes, by the windows that it was fitted on.
ON_EDGE_BOXES = {"selective-search": 52.8, "both": 56.3}
# Table 10: seconds per image on a GPU, for (convolutions, fc layers).
DETECTION_SECONDS = {"1 scale": (0.053, 0.089), "5 scales": (0.293, 0.089), "R-CNN": (14.37, 0.089)}

# Tables 11 and 12: AP of "ftfc7 bb" for (SPP-net at five scales, R-CNN, two SPP-nets combined).
DETECTION_BY_CLASS = {
    "aeroplane": (68.6, 68.4, 68.5),
    "bicycle": (69.7, 74.0, 71.7),
    "bird": (57.1, 54.0, 58.7),
    "boat": (41.2, 40.9, 41.9),
    "bottle": (40.5, 35.2, 42.5),
    "bus": (66.3, 64.1, 67.7),
    "car": (71.3, 74.4, 72.1),
    "cat": (72.5, 69.8, 73.8),
    "chair": (34.4, 35.5, 34.7),
    "cow": (67.3, 66.9, 67.0),
    "diningtable": (61.7, 53.8, 63.4),
    "dog": (63.1, 64.2, 66.0),
    "horse": (71.0, 69.9, 72.5),
    "motorbike": (69.8, 69.6, 71.3),
    "person": (57.6, 58.9, 58.9),
    "pottedplant": (29.7, 36.8, 32.8),
    "sheep": (59.0, 63.4, 60.9),
    "sofa": (50.2, 56.0, 56.1),
    "train": (65.2, 62.8, 67.9),
    "tvmonitor": (68.0, 64.9, 68.8),
}
DETECTION_COMBINATION = {"model 1": 59.2, "model 2": 59.1, "combination": 60.9}
