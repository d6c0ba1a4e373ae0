// RocksDB's two kinds of file for reading.

#ifndef ZONAL_READERS_H_
#define ZONAL_READERS_H_

#include <mutex>
#include <utility>
#include <vector>

#include "handles.h"

namespace zonal {

class SequentialFile final : public rocksdb::FSSequentialFile {
 public:
  explicit SequentialFile(OpenFile file) : file_(std::move(file)) {}

  rocksdb::IOStatus Read(size_t length, const rocksdb::IOOptions&, rocksdb::Slice* result,
                         char* scratch, rocksdb::IODebugContext*) override {
    auto status = file_.Read(position_, length, result, scratch);
    position_ += result->size();
    return status;
  }

  rocksdb::IOStatus PositionedRead(uint64_t offset, size_t length, const rocksdb::IOOptions&,
                                   rocksdb::Slice* result, char* scratch,
                                   rocksdb::IODebugContext*) override {
    return file_.Read(offset, length, result, scratch);
  }

  rocksdb::IOStatus Skip(uint64_t length) override {
    position_ += length;
    return rocksdb::IOStatus::OK();
  }

  rocksdb::IOStatus InvalidateCache(size_t offset, size_t length) override {
    return file_.Uncache(offset, length);
  }

  bool use_direct_io() const override { return file_.is_direct; }

 private:
  OpenFile file_;
  uint64_t position_ = 0;
};

class RandomAccessFile final : public rocksdb::FSRandomAccessFile {
 public:
  explicit RandomAccessFile(OpenFile file) : file_(std::move(file)) {}

  rocksdb::IOStatus Read(uint64_t offset, size_t length, const rocksdb::IOOptions&,
                         rocksdb::Slice* result, char* scratch,
                         rocksdb::IODebugContext*) const override {
    // Plain and cuckoo tables give no buffer, and expect the bytes to last as a mapping's would.
    if (scratch == nullptr) {
      const std::lock_guard<std::mutex> lock(mutex_);
      scratch = copies_.emplace_back(length).data();
    }
    return file_.Read(offset, length, result, scratch);
  }

  rocksdb::IOStatus MultiRead(rocksdb::FSReadRequest* requests, size_t count,
                              const rocksdb::IOOptions&, rocksdb::IODebugContext*) override {
    std::vector<zonal_read_request> batch(count);
    for (size_t i = 0; i < count; ++i) {
      batch[i] = {requests[i].offset, requests[i].scratch, requests[i].len, ZONAL_OK};
    }
    zonal_file_read_batch(file_.get(), batch.data(), count);
    for (size_t i = 0; i < count; ++i) {
      const size_t length = batch[i].code == ZONAL_OK ? batch[i].length : 0;
      requests[i].result = rocksdb::Slice(requests[i].scratch, length);
      requests[i].status = file_.Check(batch[i].code);
    }
    return rocksdb::IOStatus::OK();
  }

  // Without a data cache this is NotSupported, and RocksDB then reads ahead by itself.
  rocksdb::IOStatus Prefetch(uint64_t offset, size_t length, const rocksdb::IOOptions&,
                             rocksdb::IODebugContext*) override {
    return file_.Check(zonal_file_prefetch(file_.get(), offset, length));
  }

  // The cache tells scans from lookups by itself, so the other patterns need nothing.
  void Hint(AccessPattern pattern) override {
    if (pattern == kWontNeed) {
      file_.Uncache(0, 0).PermitUncheckedError();
    }
  }

  rocksdb::IOStatus InvalidateCache(size_t offset, size_t length) override {
    return file_.Uncache(offset, length);
  }

  size_t GetUniqueId(char* id, size_t room) const override { return file_.CopyUniqueId(id, room); }
  bool use_direct_io() const override { return file_.is_direct; }

 private:
  OpenFile file_;
  mutable std::mutex mutex_;
  mutable std::vector<std::vector<char>> copies_;
};

}  // namespace zonal

#endif  // ZONAL_READERS_H_
