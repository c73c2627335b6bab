"""The steps of this feature."""

from stjax.study.feature import Feature

FEATURE = Feature
