"""The SO-101 table: success, tries and the verdict of `is_done`, in a closed loop."""
