"""How tensors and labels are arranged, where several formats share the arrangement."""
