from spp_jax.data.image_lists import image_list as image_list
