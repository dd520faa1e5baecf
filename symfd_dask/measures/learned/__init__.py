"""A fitted detector's model, which says where the features are. The molecules then measure them."""
