"""From a dataset to estimates: tomography, fits and tests of significance."""
