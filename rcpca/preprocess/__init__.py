"""The steps between the encoded rows and the engine, and the pipeline that orders them."""
