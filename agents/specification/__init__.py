"""Tests of the paper's assumptions. They yield the `TrialDesign`, which fits and values share."""
