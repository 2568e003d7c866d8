"""What a learner needs: data sets, evaluations, and the loop in steps."""
