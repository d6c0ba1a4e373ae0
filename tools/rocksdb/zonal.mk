# For RocksDB's own build: link this directory to plugin/zonal, and run make ROCKSDB_PLUGINS=zonal.
zonal_SOURCES = file_system.cc
zonal_HEADERS = zonal.h zonal_rocksdb.h
zonal_FUNC = zonal_register
zonal_LDFLAGS := $(shell plugin/zonal/build --c-only) -lpthread -ldl -lm
