// RocksDB's two kinds of file for writing. Flush has nothing to do in either, because a write
// survives the process as soon as it has returned.

#ifndef ZONAL_WRITERS_H_
#define ZONAL_WRITERS_H_

#include <utility>

#include "handles.h"

namespace zonal {

// RocksDB's own RangeSync suits: it syncs under strict_bytes_per_sync, and otherwise only asks for
// write-back to begin, which Zonal does for each MiB anyway.
class WritableFile final : public rocksdb::FSWritableFile {
 public:
  // `position` is the file's size.
  WritableFile(OpenFile file, uint64_t position, const rocksdb::FileOptions& options)
      : FSWritableFile(options),
        file_(std::move(file)),
        position_(position),
        may_reserve_(options.allow_fallocate) {}

  ~WritableFile() override { Close(rocksdb::IOOptions(), nullptr).PermitUncheckedError(); }

  using FSWritableFile::Append;
  using FSWritableFile::PositionedAppend;

  rocksdb::IOStatus Append(const rocksdb::Slice& data, const rocksdb::IOOptions& options,
                           rocksdb::IODebugContext* debug) override {
    return PositionedAppend(data, position_, options, debug);
  }

  rocksdb::IOStatus PositionedAppend(const rocksdb::Slice& data, uint64_t offset,
                                     const rocksdb::IOOptions&, rocksdb::IODebugContext*) override {
    const int code = zonal_file_write(file_.get(), offset, data.data(), data.size());
    if (code == ZONAL_OK) {
      position_ = offset + data.size();
    }
    return file_.Check(code);
  }

  rocksdb::IOStatus Truncate(uint64_t size, const rocksdb::IOOptions&,
                             rocksdb::IODebugContext*) override {
    const int code = zonal_file_truncate(file_.get(), size);
    if (code == ZONAL_OK) {
      position_ = size;
      has_reserved_ = false;
    }
    return file_.Check(code);
  }

  rocksdb::IOStatus Allocate(uint64_t offset, uint64_t length, const rocksdb::IOOptions&,
                             rocksdb::IODebugContext*) override {
    if (!may_reserve_ || length == 0) {
      return rocksdb::IOStatus::OK();
    }
    has_reserved_ = true;
    return file_.Check(zonal_file_reserve(file_.get(), offset, length));
  }

  rocksdb::IOStatus Close(const rocksdb::IOOptions& options,
                          rocksdb::IODebugContext* debug) override {
    auto trimmed = has_reserved_ && file_.handle ? Truncate(position_, options, debug)
                                                 : rocksdb::IOStatus::OK();
    auto closed = file_.Close();
    return trimmed.ok() ? closed : trimmed;
  }

  rocksdb::IOStatus Flush(const rocksdb::IOOptions&, rocksdb::IODebugContext*) override {
    return rocksdb::IOStatus::OK();
  }

  rocksdb::IOStatus Sync(const rocksdb::IOOptions&, rocksdb::IODebugContext*) override {
    return file_.Check(zonal_file_sync(file_.get()));
  }

  // A hint that is lost costs only some copying, and RocksDB has no way to hear of it.
  void SetWriteLifeTimeHint(rocksdb::Env::WriteLifeTimeHint hint) override {
    FSWritableFile::SetWriteLifeTimeHint(hint);
    zonal_file_set_lifetime(file_.get(), hint);
  }

  rocksdb::IOStatus InvalidateCache(size_t offset, size_t length) override {
    return file_.Uncache(offset, length);
  }

  uint64_t GetFileSize(const rocksdb::IOOptions&, rocksdb::IODebugContext*) override {
    return position_;
  }

  size_t GetUniqueId(char* id, size_t room) const override { return file_.CopyUniqueId(id, room); }
  bool IsSyncThreadSafe() const override { return true; }
  bool use_direct_io() const override { return file_.is_direct; }

 private:
  OpenFile file_;
  uint64_t position_;
  const bool may_reserve_;
  bool has_reserved_ = false;
};

class RandomRWFile final : public rocksdb::FSRandomRWFile {
 public:
  explicit RandomRWFile(OpenFile file) : file_(std::move(file)) {}

  rocksdb::IOStatus Write(uint64_t offset, const rocksdb::Slice& data, const rocksdb::IOOptions&,
                          rocksdb::IODebugContext*) override {
    return file_.Check(zonal_file_write(file_.get(), offset, data.data(), data.size()));
  }

  rocksdb::IOStatus Read(uint64_t offset, size_t length, const rocksdb::IOOptions&,
                         rocksdb::Slice* result, char* scratch,
                         rocksdb::IODebugContext*) const override {
    return file_.Read(offset, length, result, scratch);
  }

  rocksdb::IOStatus Flush(const rocksdb::IOOptions&, rocksdb::IODebugContext*) override {
    return rocksdb::IOStatus::OK();
  }

  rocksdb::IOStatus Sync(const rocksdb::IOOptions&, rocksdb::IODebugContext*) override {
    return file_.Check(zonal_file_sync(file_.get()));
  }

  rocksdb::IOStatus Close(const rocksdb::IOOptions&, rocksdb::IODebugContext*) override {
    return file_.Close();
  }

 private:
  OpenFile file_;
};

}  // namespace zonal

#endif  // ZONAL_WRITERS_H_
