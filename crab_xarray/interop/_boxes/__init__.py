"""What COCO, YOLO and VIAME share: boxes and outlines on pictures and on frames of video."""
