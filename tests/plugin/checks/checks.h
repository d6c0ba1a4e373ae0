// What the checks share. Each is a command of one program: checks NAME URI HOST_DIRECTORY
// [ARGUMENT...]

#ifndef ZONAL_CHECKS_H_
#define ZONAL_CHECKS_H_

#include <cstdio>
#include <cstdlib>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "rocksdb/convenience.h"
#include "rocksdb/db.h"
#include "rocksdb/file_system.h"
#include "rocksdb/version.h"

using namespace ROCKSDB_NAMESPACE;

[[noreturn]] inline void Fail(const char* file, int line, const std::string& what) {
  fprintf(stderr, "%s:%d: %s\n", file, line, what.c_str());
  _Exit(1);
}

inline void Check(bool holds, const char* file, int line, const char* text) {
  if (!holds) {
    Fail(file, line, text);
  }
}

inline void CheckOk(const Status& status, const char* file, int line) {
  Check(status.ok(), file, line, status.ToString().c_str());
}

#define CHECK(condition) Check(static_cast<bool>(condition), __FILE__, __LINE__, #condition)
#define CHECK_OK(status) CheckOk(status, __FILE__, __LINE__)

// An empty URI gives the host's file system, as the control. RocksDB can fall back on that without
// an error, and the checks fill what they are given, so any other URI must lead to the plugin.
inline std::shared_ptr<FileSystem> Load(const std::string& uri) {
  if (uri.empty()) {
    return FileSystem::Default();
  }
  std::shared_ptr<FileSystem> fs;
  CHECK_OK(FileSystem::CreateFromString(ConfigOptions(), uri, &fs));
  CHECK(fs && std::string(fs->Name()) == "zonal");
  return fs;
}

struct Setup {
  std::string uri;
  // Where paths begin on that file system, and a directory on the host's.
  std::string root;
  std::string host;
  std::vector<std::string> arguments;
  std::shared_ptr<FileSystem> fs;
  std::unique_ptr<Env> env;

  // Small tables and levels, so that a small database compacts.
  Options SmallDatabase() const {
    Options options;
    options.env = env.get();
    options.create_if_missing = options.create_missing_column_families = true;
    options.compression = kNoCompression;
    options.write_buffer_size = options.target_file_size_base = 256 << 10;
    options.max_bytes_for_level_base = 1 << 20;
    return options;
  }

  std::unique_ptr<DB> Open(const Options& options, const std::string& name) const {
#if ROCKSDB_MAJOR >= 10
    std::unique_ptr<DB> db;
    CHECK_OK(DB::Open(options, root + name, &db));
    return db;
#else
    DB* db = nullptr;
    CHECK_OK(DB::Open(options, root + name, &db));
    return std::unique_ptr<DB>(db);
#endif
  }
};

inline std::string Key(uint64_t number) {
  const std::string digits = std::to_string(number);
  return std::string(12 - digits.size(), '0') + digits;
}

// Bytes that follow from a number.
inline std::string Value(uint64_t number, size_t length = 1000) {
  std::string value;
  while (value.size() < length) {
    number = number * 6364136223846793005U + 1442695040888963407U;
    value.append(reinterpret_cast<const char*>(&number), sizeof(number));
  }
  value.resize(length);
  return value;
}

// Writes the keys below `count`, in a scattered order.
inline void Fill(DB& db, uint64_t count, ColumnFamilyHandle* family = nullptr) {
  for (uint64_t i = 0; i < count; ++i) {
    const uint64_t number = i * 7919 % count;
    CHECK_OK(db.Put({}, family ? family : db.DefaultColumnFamily(), Key(number), Value(number)));
  }
}

// Requires the database to hold just what Fill wrote, by a scan and by a batch of lookups.
inline void Verify(DB& db, uint64_t count, ColumnFamilyHandle* family = nullptr) {
  family = family ? family : db.DefaultColumnFamily();
  const std::unique_ptr<Iterator> scan(db.NewIterator({}, family));
  uint64_t number = 0;
  for (scan->SeekToFirst(); scan->Valid(); scan->Next(), ++number) {
    CHECK(scan->key() == Key(number) && scan->value() == Value(number));
  }
  CHECK_OK(scan->status());
  CHECK(number == count);
  if (count == 0) {
    return;
  }

  constexpr size_t kBatch = 32;
  std::vector<std::string> keys;
  for (size_t i = 0; i < kBatch; ++i) {
    keys.push_back(Key(i * count / kBatch));
  }
  const std::vector<Slice> slices(keys.begin(), keys.end());
  std::vector<PinnableSlice> values(kBatch);
  std::vector<Status> statuses(kBatch);
  db.MultiGet({}, family, kBatch, slices.data(), values.data(), statuses.data());
  for (size_t i = 0; i < kBatch; ++i) {
    CHECK_OK(statuses[i]);
    CHECK(values[i] == Value(i * count / kBatch));
  }
}

using Command = void (*)(Setup&);

inline std::map<std::string, Command>& Commands() {
  static std::map<std::string, Command> commands;
  return commands;
}

#define COMMAND(name)                                                          \
  static void name(Setup& setup);                                              \
  static const bool name##_is_listed = Commands().emplace(#name, name).second; \
  static void name(Setup& setup)

#endif  // ZONAL_CHECKS_H_
