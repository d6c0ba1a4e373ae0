// Registers zonal:// as soon as the shared library is loaded, so that a program needs no change.

#include "zonal_rocksdb.h"

namespace {

__attribute__((constructor)) void Register() {
  zonal_register(*ROCKSDB_NAMESPACE::ObjectLibrary::Default(), "");
}

}  // namespace
