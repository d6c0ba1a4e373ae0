// A full volume, and the ways in which a process forks and ends.

#include <sys/wait.h>
#include <unistd.h>

#include <chrono>
#include <fstream>
#include <thread>

#include "checks.h"

COMMAND(full) {
  CHECK(!setup.uri.empty());
  CHECK_OK(WriteStringToFile(setup.env.get(), Value(0, 24 << 20), "ballast"));
  auto db = setup.Open(setup.SmallDatabase(), "db");
  uint64_t acknowledged = 0;
  const auto put = [&] { return db->Put({}, Key(acknowledged), Value(acknowledged)); };
  Status status;
  while ((status = put()).ok()) {
    ++acknowledged;
  }
  CHECK(status.IsNoSpace());
  CHECK_OK(setup.env->DeleteFile("ballast"));
  // RocksDB looks for room every five seconds.
  for (int tries = 0; !put().ok(); ++tries) {
    CHECK(tries < 1200);
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
  }
  for (const uint64_t last = ++acknowledged + 2000; acknowledged < last; ++acknowledged) {
    CHECK_OK(put());
  }
  db.reset();
  Verify(*setup.Open(setup.SmallDatabase(), "db"), acknowledged);
}

// Write number n sets key n % kKilledKeys, and the key "last" to n. Every 50th is synced. Its
// number is printed once it has been acknowledged. The argument is the last number that was printed
// before.
constexpr uint64_t kKilledKeys = 6000;

COMMAND(write_until_killed) {
  auto db = setup.Open(setup.SmallDatabase(), "db");
  std::string text;
  const uint64_t last = db->Get({}, "last", &text).ok() ? std::stoull(text) : 0;
  CHECK(last >= std::stoull(setup.arguments.at(0)));
  for (uint64_t number = last; number > 0 && number + kKilledKeys > last; --number) {
    CHECK_OK(db->Get({}, Key(number * 7919 % kKilledKeys), &text));
    CHECK(text == Value(number));
  }
  for (uint64_t number = last + 1;; ++number) {
    WriteBatch batch;
    WriteOptions how;
    how.sync = number % 50 == 0;
    CHECK_OK(batch.Put(Key(number * 7919 % kKilledKeys), Value(number)));
    CHECK_OK(batch.Put("last", std::to_string(number)));
    CHECK_OK(db->Write(how, &batch));
    dprintf(STDOUT_FILENO, "%s\n", std::to_string(number).c_str());
  }
}

// Ends without closing the database, in the way that the argument names.
COMMAND(end_without_closing) {
  Options options = setup.SmallDatabase();
  options.write_buffer_size = 8 << 20;
  DB* db = setup.Open(options, "db").release();
  Fill(*db, 500);
  const std::string& way = setup.arguments.at(0);
  if (way == "exit") {
    exit(0);
  }
  _exit(0);
}

COMMAND(verify) {
  Verify(*setup.Open(setup.SmallDatabase(), "db"), std::stoull(setup.arguments.at(0)));
}

// Keeps the volume open, and busy, until its standard input ends.
COMMAND(stay_open) {
  auto db = setup.Open(setup.SmallDatabase(), "db");
  do {
    Fill(*db, 500);
    dprintf(STDOUT_FILENO, "written\n");
  } while (getchar() != EOF);
}

// The child outlives its parent, until its standard input ends.
COMMAND(forks) {
  std::unique_ptr<FSWritableFile> file;
  CHECK_OK(setup.fs->NewWritableFile("file", {}, &file, nullptr));
  CHECK_OK(file->Append("parent", {}, nullptr));
  if (fork() == 0) {
    const IOStatus refusal = file->Append("child", {}, nullptr);
    CHECK(refusal.ToString().find("forked child") != std::string::npos);
    CHECK(!file->Sync({}, nullptr).ok() && !setup.env->DeleteFile("file").ok());
    file.reset();
    setup.env.reset();
    setup.fs.reset();
    dprintf(STDOUT_FILENO, "refused\n");
    getchar();
    exit(0);
  }
  CHECK_OK(file->Append(" again", {}, nullptr));
}
