// The FileSystem's own calls. They must give what the host's file system gives.

#include <algorithm>

#include "checks.h"
#include "zonal.h"

inline std::string Contents(const Setup& setup, const std::string& name) {
  std::string contents;
  CHECK_OK(ReadFileToString(setup.env.get(), setup.root + name, &contents));
  return contents;
}

inline uint64_t FreeSpace(const Setup& setup) {
  uint64_t bytes = 0;
  CHECK_OK(setup.env->GetFreeSpace(setup.root, &bytes));
  return bytes;
}

COMMAND(names) {
  Env& env = *setup.env;
  const std::string directory = setup.root + "d";
  const std::string file = directory + "/file";
  std::vector<std::string> children;
  std::unique_ptr<SequentialFile> reader;
  std::unique_ptr<Directory> handle;
  uint64_t number = 0;
  CHECK(env.FileExists(file).IsNotFound() && env.GetChildren(directory, &children).IsNotFound());
  CHECK(env.NewSequentialFile(file, &reader, {}).IsPathNotFound());
  CHECK(env.DeleteFile(file).IsPathNotFound() && env.GetFileSize(file, &number).IsPathNotFound());
  CHECK(env.CreateDir(file).IsPathNotFound() &&
        env.NewDirectory(directory, &handle).IsPathNotFound());

  CHECK_OK(env.CreateDir(directory));
  CHECK(!env.CreateDir(directory).ok() && env.CreateDirIfMissing(directory).ok());
  CHECK_OK(WriteStringToFile(&env, "text", file));
  CHECK(!env.CreateDirIfMissing(file).ok() && !env.DeleteDir(directory).ok());
  CHECK(env.FileExists(file + "/below").IsNotFound());
  CHECK_OK(env.LinkFile(file, directory + "//link"));
  CHECK(env.NumFileLinks(file, &number).ok() && number == 2);
  CHECK(env.GetFileModificationTime(file, &number).ok() && number > 1700000000);
  CHECK_OK(WriteStringToFile(&env, "other", directory + "/other"));
  CHECK_OK(env.RenameFile(directory + "/other", file));
  CHECK(Contents(setup, "d/file") == "other" && Contents(setup, "d/./link") == "text");
  CHECK_OK(env.GetChildren(directory + "/", &children));
  std::sort(children.begin(), children.end());
  CHECK(children == std::vector<std::string>({"file", "link"}));

  FileLock* lock = nullptr;
  FileLock* second = nullptr;
  CHECK_OK(env.LockFile(directory + "/LOCK", &lock));
  CHECK(env.LockFile(directory + "/LOCK", &second).IsIOError());
  CHECK_OK(env.UnlockFile(lock));
  CHECK_OK(env.LockFile(directory + "/LOCK", &second));
  CHECK_OK(env.UnlockFile(second));
}

COMMAND(files) {
  FileSystem& fs = *setup.fs;
  const std::string path = setup.root + "file";
  const std::string data = Value(1, 100000);
  FileOptions options;
  options.use_mmap_writes = false;
  std::unique_ptr<FSWritableFile> writer;
  for (const std::string& part : {data.substr(0, 5), data.substr(5)}) {
    CHECK_OK(fs.ReopenWritableFile(path, options, &writer, nullptr));
    CHECK_OK(writer->Append(part, {}, nullptr));
    CHECK_OK(writer->Close({}, nullptr));
  }

  std::unique_ptr<FSRandomAccessFile> reader;
  CHECK_OK(fs.NewRandomAccessFile(path, options, &reader, nullptr));
  CHECK_OK(reader->Prefetch(0, 1 << 20, {}, nullptr));
  const std::vector<uint64_t> offsets = {10, 5010, 50000, 99000, 200000};
  std::vector<FSReadRequest> requests(offsets.size());
  std::vector<std::string> buffers(offsets.size(), std::string(5000, 0));
  for (size_t i = 0; i < offsets.size(); ++i) {
    requests[i].offset = offsets[i];
    requests[i].len = buffers[i].size();
    requests[i].scratch = buffers[i].data();
  }
  CHECK_OK(reader->MultiRead(requests.data(), requests.size(), {}, nullptr));
  for (const FSReadRequest& request : requests) {
    CHECK_OK(request.status);
    CHECK(request.result == data.substr(std::min<size_t>(request.offset, data.size()), 5000));
  }

  // A reader that has the old bytes cached must see the new ones.
  std::unique_ptr<FSRandomRWFile> editor;
  Slice found;
  CHECK_OK(fs.NewRandomRWFile(path, options, &editor, nullptr));
  CHECK_OK(editor->Write(4090, "over a boundary", {}, nullptr));
  CHECK_OK(editor->Close({}, nullptr));
  CHECK_OK(reader->Read(4090, 15, {}, &found, buffers[0].data(), nullptr));
  CHECK(found == "over a boundary");

  CHECK_OK(fs.ReuseWritableFile(setup.root + "reused", path, options, &writer, nullptr));
  CHECK_OK(writer->Append("new contents", {}, nullptr));
  CHECK_OK(writer->Truncate(3, {}, nullptr));
  CHECK_OK(writer->Close({}, nullptr));
  CHECK(Contents(setup, "reused") == "new" && fs.FileExists(path, {}, nullptr).IsNotFound());
}

COMMAND(reservations_and_ids) {
  CHECK(!setup.uri.empty());
  const uint64_t free = FreeSpace(setup);
  std::vector<std::string> ids;
  for (int round = 0; round < 2; ++round) {
    std::unique_ptr<FSWritableFile> writer;
    CHECK_OK(setup.fs->NewWritableFile("file", {}, &writer, nullptr));
    CHECK(writer->Allocate(0, 2 * free, {}, nullptr).IsNoSpace());
    CHECK_OK(writer->Allocate(0, 8 << 20, {}, nullptr));
    CHECK(FreeSpace(setup) <= free - (8 << 20) && Contents(setup, "file").empty());
    char id[64];
    ids.emplace_back(id, writer->GetUniqueId(id, sizeof(id)));
    CHECK(writer->GetUniqueId(id, 4) == 0);
    CHECK_OK(writer->Close({}, nullptr));
    CHECK(FreeSpace(setup) > free - (1 << 20));
    CHECK_OK(setup.env->DeleteFile("file"));
  }
  CHECK(!ids[0].empty() && ids[0] != ids[1]);
}

COMMAND(c_interface) {
  zonal_volume* volume = nullptr;
  zonal_file* file = nullptr;
  const std::string device = setup.uri.substr(0, setup.uri.find('?'));
  CHECK(zonal_open((device + "?data_cache=3M").c_str(), &volume) == ZONAL_INVALID);
  CHECK(std::string(zonal_last_error()).find("has it open with") != std::string::npos);
  CHECK(zonal_open(nullptr, &volume) == ZONAL_INVALID && zonal_sync(nullptr) == ZONAL_INVALID);
  CHECK(zonal_open(device.c_str(), &volume) == ZONAL_OK);
  CHECK(zonal_file_open(volume, "file", 1 << 20, &file) == ZONAL_INVALID);
  CHECK(zonal_file_open(volume, "file", ZONAL_CREATE, &file) == ZONAL_OK);

  // The file keeps the volume open.
  CHECK(zonal_close(volume) == ZONAL_OK);
  setup.env.reset();
  setup.fs.reset();
  size_t count = 0;
  char byte = 0;
  CHECK(zonal_file_append(file, nullptr, 1) == ZONAL_INVALID);
  CHECK(zonal_file_write(file, UINT64_MAX, "x", 1) == ZONAL_FAILED);
  CHECK(zonal_file_read(file, UINT64_MAX, &byte, 1, &count) == ZONAL_OK && count == 0);
  CHECK(zonal_file_prefetch(file, UINT64_MAX - 9000, UINT64_MAX) == ZONAL_OK);
  CHECK(zonal_file_set_lifetime(file, 6) == ZONAL_INVALID);
  CHECK(zonal_file_append(file, "x", 1) == ZONAL_OK && zonal_file_close(file) == ZONAL_OK);

  CHECK(zonal_open((device + "?ro").c_str(), &volume) == ZONAL_OK);
  CHECK(zonal_file_open(volume, "/file", 0, &file) == ZONAL_OK);
  CHECK(zonal_file_read(file, 0, &byte, 1, &count) == ZONAL_OK && byte == 'x');
  CHECK(zonal_file_append(file, "y", 1) == ZONAL_READ_ONLY);
  CHECK(zonal_file_close(file) == ZONAL_OK && zonal_close(volume) == ZONAL_OK);
}
