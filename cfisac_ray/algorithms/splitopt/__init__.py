"""The paper's SplitOpt, and its variant with a fixed split."""
