// Owners of the C interface's handles, and its codes as RocksDB's statuses.

#ifndef ZONAL_HANDLES_H_
#define ZONAL_HANDLES_H_

#include <memory>
#include <string>

#include "rocksdb/file_system.h"
#include "zonal.h"

namespace zonal {

namespace rocksdb = ROCKSDB_NAMESPACE;

struct Closer {
  void operator()(zonal_volume* volume) const { zonal_close(volume); }
  void operator()(zonal_file* file) const { zonal_file_close(file); }
  void operator()(zonal_listing* listing) const { zonal_listing_free(listing); }
};

template <typename T>
using Handle = std::unique_ptr<T, Closer>;

// The status that RocksDB's own file system gives for the same failure, since RocksDB decides by it
// whether to go on. Call this on the thread that got the code.
inline rocksdb::IOStatus StatusOf(int code, const std::string& path) {
  switch (code) {
    case ZONAL_OK:
      return rocksdb::IOStatus::OK();
    case ZONAL_NOT_FOUND:
      return rocksdb::IOStatus::PathNotFound(path, zonal_last_error());
    case ZONAL_UNSUPPORTED:
      return rocksdb::IOStatus::NotSupported(path, zonal_last_error());
    case ZONAL_NO_SPACE: {
      auto status = rocksdb::IOStatus::NoSpace(path, zonal_last_error());
      status.SetRetryable(true);
      return status;
    }
    default:
      return rocksdb::IOStatus::IOError(path, zonal_last_error());
  }
}

// An open file, with what its errors and its unique id are made of.
struct OpenFile {
  Handle<zonal_file> handle;
  std::string path;
  std::string unique_id;
  bool is_direct = false;

  zonal_file* get() const { return handle.get(); }
  rocksdb::IOStatus Check(int code) const { return StatusOf(code, path); }

  // Closing twice is not an error.
  rocksdb::IOStatus Close() { return Check(zonal_file_close(handle.release())); }

  rocksdb::IOStatus Read(uint64_t offset, size_t length, rocksdb::Slice* result,
                         char* scratch) const {
    size_t count = 0;
    const int code = zonal_file_read(get(), offset, scratch, length, &count);
    *result = rocksdb::Slice(scratch, count);
    return Check(code);
  }

  // A length of 0 means the rest of the file.
  rocksdb::IOStatus Uncache(uint64_t offset, uint64_t length) const {
    return Check(zonal_file_uncache(get(), offset, length == 0 ? UINT64_MAX : length));
  }

  size_t CopyUniqueId(char* id, size_t room) const {
    return unique_id.size() <= room ? unique_id.copy(id, room) : 0;
  }
};

}  // namespace zonal

#endif  // ZONAL_HANDLES_H_
