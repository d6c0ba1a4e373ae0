// Zonal as a RocksDB FileSystem. A program that loads its file system by URI needs no header.

#ifndef ZONAL_ROCKSDB_H_
#define ZONAL_ROCKSDB_H_

#include <memory>
#include <string>

#include "rocksdb/file_system.h"
#include "rocksdb/utilities/object_registry.h"

namespace zonal {

// Opens zonal://DEVICE[?OPTION=VALUE&...]. Give RocksDB `NewCompositeEnv(*result)` as its Env.
ROCKSDB_NAMESPACE::IOStatus NewFileSystem(const std::string& uri,
                                          std::unique_ptr<ROCKSDB_NAMESPACE::FileSystem>* result);

}  // namespace zonal

// Lets `library` load zonal:// URIs. Loading the shared library does that, and so does RocksDB when
// it has been built with ROCKSDB_PLUGINS=zonal.
extern "C" int zonal_register(ROCKSDB_NAMESPACE::ObjectLibrary& library, const std::string& arg);

#endif  // ZONAL_ROCKSDB_H_
