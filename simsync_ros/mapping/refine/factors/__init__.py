"""The measurements of bundle adjustment, one class each."""
