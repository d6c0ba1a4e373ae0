// RocksDB's FileSystem, over Zonal's C interface.

#include <string_view>
#include <utility>
#include <vector>

#include "handles.h"
#include "info_log.h"
#include "readers.h"
#include "writers.h"
#include "zonal_rocksdb.h"

namespace zonal {
namespace {

using rocksdb::FileOptions;
using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;

bool EndsWith(std::string_view text, std::string_view suffix) {
  return text.size() >= suffix.size() && text.substr(text.size() - suffix.size()) == suffix;
}

// RocksDB syncs a table before anything refers to it, and reads tables and blobs back. Its other
// files are logs, which must outlive the process and are seldom read.
uint32_t FlagsToWrite(const std::string& path, bool is_direct) {
  const bool is_table = EndsWith(path, ".sst");
  const bool is_read_back = !is_direct && (is_table || EndsWith(path, ".blob"));
  return (is_table ? ZONAL_DRAFT : 0) | (is_read_back ? ZONAL_CACHED_WRITES : 0);
}

class Directory final : public rocksdb::FSDirectory {
 public:
  Directory(std::shared_ptr<zonal_volume> volume, std::string path)
      : volume_(std::move(volume)), path_(std::move(path)) {}

  IOStatus Fsync(const IOOptions&, IODebugContext*) override {
    return StatusOf(zonal_sync(volume_.get()), path_);
  }

  IOStatus Close(const IOOptions&, IODebugContext*) override { return IOStatus::OK(); }

 private:
  const std::shared_ptr<zonal_volume> volume_;
  const std::string path_;
};

struct FileLock final : public rocksdb::FileLock {
  OpenFile file;
};

class FileSystem final : public rocksdb::FileSystem {
 public:
  FileSystem(Handle<zonal_volume> volume, const zonal_volume_info& info)
      : volume_(std::move(volume)), uuid_(std::begin(info.uuid), std::end(info.uuid)) {}

  const char* Name() const override { return "zonal"; }

  IOStatus NewSequentialFile(const std::string& path, const FileOptions& options,
                             std::unique_ptr<rocksdb::FSSequentialFile>* result,
                             IODebugContext*) override {
    return OpenAs<SequentialFile>(path, 0, options.use_direct_reads, result);
  }

  IOStatus NewRandomAccessFile(const std::string& path, const FileOptions& options,
                               std::unique_ptr<rocksdb::FSRandomAccessFile>* result,
                               IODebugContext*) override {
    return OpenAs<RandomAccessFile>(path, 0, options.use_direct_reads, result);
  }

  IOStatus NewRandomRWFile(const std::string& path, const FileOptions&,
                           std::unique_ptr<rocksdb::FSRandomRWFile>* result,
                           IODebugContext*) override {
    return OpenAs<RandomRWFile>(path, 0, false, result);
  }

  IOStatus NewLogger(const std::string& path, const IOOptions&,
                     std::shared_ptr<rocksdb::Logger>* result, IODebugContext*) override {
    return OpenAs<InfoLog>(path, ZONAL_TRUNCATE, false, result);
  }

  IOStatus NewWritableFile(const std::string& path, const FileOptions& options,
                           std::unique_ptr<rocksdb::FSWritableFile>* result,
                           IODebugContext*) override {
    return OpenToWrite(path, ZONAL_TRUNCATE, options, result);
  }

  IOStatus ReopenWritableFile(const std::string& path, const FileOptions& options,
                              std::unique_ptr<rocksdb::FSWritableFile>* result,
                              IODebugContext*) override {
    return OpenToWrite(path, ZONAL_CREATE, options, result);
  }

  // In zones an overwrite takes new blocks anyway, so the old contents are dropped. They go before
  // the rename, so that no crash leaves them under the new name.
  IOStatus ReuseWritableFile(const std::string& path, const std::string& old_path,
                             const FileOptions& options,
                             std::unique_ptr<rocksdb::FSWritableFile>* result,
                             IODebugContext* debug) override {
    IOStatus status = Truncate(old_path, 0, options.io_options, debug);
    if (status.ok()) {
      status = RenameFile(old_path, path, options.io_options, debug);
    }
    return status.ok() ? OpenToWrite(path, 0, options, result) : status;
  }

  IOStatus NewDirectory(const std::string& path, const IOOptions&,
                        std::unique_ptr<rocksdb::FSDirectory>* result, IODebugContext*) override {
    IOStatus status = CheckIsDirectory(path);
    *result = status.ok() ? std::make_unique<Directory>(volume_, path) : nullptr;
    return status;
  }

  IOStatus FileExists(const std::string& path, const IOOptions&, IODebugContext*) override {
    zonal_attributes attributes{};
    return NotFoundIfMissing(Stat(path, &attributes));
  }

  IOStatus GetChildren(const std::string& path, const IOOptions&, std::vector<std::string>* result,
                       IODebugContext*) override {
    result->clear();
    zonal_listing* listing = nullptr;
    IOStatus status = StatusOf(zonal_list(volume_.get(), path.c_str(), &listing), path);
    const Handle<zonal_listing> owner(listing);
    while (const char* name = zonal_listing_name(listing, result->size())) {
      result->emplace_back(name);
    }
    return NotFoundIfMissing(status);
  }

  IOStatus DeleteFile(const std::string& path, const IOOptions&, IODebugContext*) override {
    return StatusOf(zonal_remove_file(volume_.get(), path.c_str()), path);
  }

  IOStatus Truncate(const std::string& path, size_t size, const IOOptions&,
                    IODebugContext*) override {
    OpenFile file;
    IOStatus status = Open(path, 0, false, &file);
    if (status.ok()) {
      status = file.Check(zonal_file_truncate(file.get(), size));
    }
    return status;
  }

  IOStatus CreateDir(const std::string& path, const IOOptions&, IODebugContext*) override {
    return StatusOf(zonal_create_directory(volume_.get(), path.c_str()), path);
  }

  IOStatus CreateDirIfMissing(const std::string& path, const IOOptions&, IODebugContext*) override {
    const int code = zonal_create_directory(volume_.get(), path.c_str());
    if (code == ZONAL_EXISTS) {
      return CheckIsDirectory(path);
    }
    return StatusOf(code, path);
  }

  IOStatus DeleteDir(const std::string& path, const IOOptions&, IODebugContext*) override {
    return StatusOf(zonal_remove_directory(volume_.get(), path.c_str()), path);
  }

  IOStatus RenameFile(const std::string& from, const std::string& to, const IOOptions&,
                      IODebugContext*) override {
    return StatusOf(zonal_rename(volume_.get(), from.c_str(), to.c_str()), from + " to " + to);
  }

  IOStatus LinkFile(const std::string& from, const std::string& to, const IOOptions&,
                    IODebugContext*) override {
    return StatusOf(zonal_link(volume_.get(), from.c_str(), to.c_str()), from + " to " + to);
  }

  IOStatus GetFileSize(const std::string& path, const IOOptions&, uint64_t* size,
                       IODebugContext*) override {
    return GetAttribute(path, &zonal_attributes::size, size);
  }

  IOStatus GetFileModificationTime(const std::string& path, const IOOptions&, uint64_t* seconds,
                                   IODebugContext*) override {
    return GetAttribute(path, &zonal_attributes::modified, seconds);
  }

  IOStatus NumFileLinks(const std::string& path, const IOOptions&, uint64_t* count,
                        IODebugContext*) override {
    return GetAttribute(path, &zonal_attributes::links, count);
  }

  IOStatus IsDirectory(const std::string& path, const IOOptions&, bool* is_directory,
                       IODebugContext*) override {
    return GetAttribute(path, &zonal_attributes::is_directory, is_directory);
  }

  IOStatus AreFilesSame(const std::string& first, const std::string& second, const IOOptions&,
                        bool* are_same, IODebugContext*) override {
    zonal_attributes one{};
    zonal_attributes other{};
    IOStatus status = Stat(first, &one);
    if (status.ok()) {
      status = Stat(second, &other);
    }
    *are_same = status.ok() && one.inode == other.inode;
    return status;
  }

  IOStatus LockFile(const std::string& path, const IOOptions&, rocksdb::FileLock** result,
                    IODebugContext*) override {
    auto lock = std::make_unique<FileLock>();
    IOStatus status = Open(path, ZONAL_CREATE, false, &lock->file);
    if (status.ok()) {
      status = StatusOf(zonal_file_lock(lock->file.get()), "cannot lock " + path);
    }
    *result = status.ok() ? lock.release() : nullptr;
    return status;
  }

  IOStatus UnlockFile(rocksdb::FileLock* lock, const IOOptions&, IODebugContext*) override {
    return std::unique_ptr<FileLock>(static_cast<FileLock*>(lock))->file.Close();
  }

  // Some programs ask without needing it, so a full or read-only volume is no error.
  IOStatus GetTestDirectory(const IOOptions& options, std::string* path,
                            IODebugContext* debug) override {
    *path = "/rocksdbtest";
    CreateDirIfMissing(*path, options, debug).PermitUncheckedError();
    return IOStatus::OK();
  }

  IOStatus GetAbsolutePath(const std::string& path, const IOOptions&, std::string* result,
                           IODebugContext*) override {
    *result = !path.empty() && path[0] == '/' ? path : "/" + path;
    return IOStatus::OK();
  }

  IOStatus GetFreeSpace(const std::string& path, const IOOptions&, uint64_t* bytes,
                        IODebugContext*) override {
    zonal_volume_info info{};
    IOStatus status = StatusOf(zonal_info(volume_.get(), &info), path);
    *bytes = info.available_bytes;
    return status;
  }

  // RocksDB writes its logs in pieces of any length, which direct I/O would pad.
  FileOptions OptimizeForLogWrite(const FileOptions& options,
                                  const rocksdb::DBOptions& db_options) const override {
    return OptimizeForManifestWrite(rocksdb::FileSystem::OptimizeForLogWrite(options, db_options));
  }

  FileOptions OptimizeForManifestWrite(const FileOptions& options) const override {
    FileOptions buffered = options;
    buffered.use_direct_writes = false;
    return buffered;
  }

 private:
  static IOStatus NotFoundIfMissing(const IOStatus& status) {
    return status.IsPathNotFound() ? IOStatus::NotFound() : status;
  }

  IOStatus Stat(const std::string& path, zonal_attributes* attributes) const {
    return StatusOf(zonal_stat(volume_.get(), path.c_str(), attributes), path);
  }

  template <typename Field, typename Result>
  IOStatus GetAttribute(const std::string& path, Field zonal_attributes::*field,
                        Result* result) const {
    zonal_attributes attributes{};
    IOStatus status = Stat(path, &attributes);
    if (result != nullptr) {
      *result = static_cast<Result>(attributes.*field);
    }
    return status;
  }

  IOStatus CheckIsDirectory(const std::string& path) const {
    zonal_attributes attributes{};
    IOStatus status = Stat(path, &attributes);
    if (status.ok() && attributes.is_directory == 0) {
      return IOStatus::IOError(path, "not a directory");
    }
    return status;
  }

  IOStatus Open(const std::string& path, uint32_t flags, bool is_direct, OpenFile* file,
                uint64_t* size = nullptr) const {
    zonal_file* handle = nullptr;
    zonal_attributes attributes{};
    flags |= is_direct ? ZONAL_UNCACHED_READS : 0;
    int code = zonal_file_open(volume_.get(), path.c_str(), flags, &handle);
    file->handle.reset(handle);
    if (code == ZONAL_OK) {
      code = zonal_file_stat(handle, &attributes);
    }
    file->path = path;
    // No id may begin with another, so all have one length.
    file->unique_id = uuid_ + std::string(reinterpret_cast<const char*>(&attributes.inode), 8);
    file->is_direct = is_direct;
    if (size != nullptr) {
      *size = attributes.size;
    }
    return file->Check(code);
  }

  template <typename Kind, typename Pointer>
  IOStatus OpenAs(const std::string& path, uint32_t flags, bool is_direct, Pointer* result) const {
    OpenFile file;
    IOStatus status = Open(path, flags, is_direct, &file);
    *result = status.ok() ? std::make_unique<Kind>(std::move(file)) : nullptr;
    return status;
  }

  IOStatus OpenToWrite(const std::string& path, uint32_t flags, const FileOptions& options,
                       std::unique_ptr<rocksdb::FSWritableFile>* result) const {
    OpenFile file;
    uint64_t size = 0;
    const bool is_direct = options.use_direct_writes;
    IOStatus status = Open(path, flags | FlagsToWrite(path, is_direct), is_direct, &file, &size);
    *result =
        status.ok() ? std::make_unique<WritableFile>(std::move(file), size, options) : nullptr;
    return status;
  }

  const std::shared_ptr<zonal_volume> volume_;
  const std::string uuid_;
};

}  // namespace

IOStatus NewFileSystem(const std::string& uri, std::unique_ptr<rocksdb::FileSystem>* result) {
  zonal_volume* opened = nullptr;
  zonal_volume_info info{};
  int code = zonal_open(uri.c_str(), &opened);
  Handle<zonal_volume> volume(opened);
  if (code == ZONAL_OK) {
    code = zonal_info(opened, &info);
  }
  switch (code) {
    case ZONAL_OK:
      *result = std::make_unique<FileSystem>(std::move(volume), info);
      return IOStatus::OK();
    case ZONAL_INVALID:
      return IOStatus::InvalidArgument(zonal_last_error());
    case ZONAL_BUSY:
      return IOStatus::Busy(zonal_last_error());
    default:
      return IOStatus::IOError(zonal_last_error());
  }
}

}  // namespace zonal

int zonal_register(ROCKSDB_NAMESPACE::ObjectLibrary& library, const std::string&) {
  namespace rocksdb = ROCKSDB_NAMESPACE;
  // Anything after "zonal:" matches, so that a malformed URI gets Zonal's explanation.
  library.AddFactory<rocksdb::FileSystem>(
      rocksdb::ObjectLibrary::PatternEntry("zonal", true).AddSeparator(":", false),
      [](const std::string& uri, std::unique_ptr<rocksdb::FileSystem>* result, std::string* error) {
        const rocksdb::IOStatus status = zonal::NewFileSystem(uri, result);
        if (!status.ok()) {
          *error = status.getState();
        }
        return result->get();
      });
  return 1;
}
