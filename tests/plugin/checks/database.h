// RocksDB's features, each of which leans on another part of the file system.

#include <functional>
#include <thread>

#include "checks.h"
#include "rocksdb/sst_file_writer.h"
#include "rocksdb/table.h"
#include "rocksdb/utilities/backup_engine.h"
#include "rocksdb/utilities/checkpoint.h"
#include "rocksdb/utilities/transaction_db.h"

constexpr uint64_t kKeys = 4000;

COMMAND(options) {
  const std::map<std::string, std::function<void(Options&)>> variants = {
      {"defaults", [](Options&) {}},
      {"direct",
       [](Options& o) { o.use_direct_reads = o.use_direct_io_for_flush_and_compaction = true; }},
      {"mmap", [](Options& o) { o.allow_mmap_reads = o.allow_mmap_writes = true; }},
      {"blobs", [](Options& o) { o.enable_blob_files = o.enable_blob_garbage_collection = true; }},
      {"universal", [](Options& o) { o.compaction_style = kCompactionStyleUniversal; }},
      {"recycled logs",
       [](Options& o) {
         o.recycle_log_file_num = 2;
         o.wal_recovery_mode = WALRecoveryMode::kSkipAnyCorruptedRecords;
       }},
      {"range sync",
       [](Options& o) {
         o.write_buffer_size = 3 << 20;
         o.bytes_per_sync = o.wal_bytes_per_sync = 64 << 10;
         o.strict_bytes_per_sync = o.use_fsync = true;
       }},
      {"read-ahead", [](Options& o) { o.compaction_readahead_size = 2 << 20; }},
      {"few open files", [](Options& o) { o.max_open_files = 20; }},
      {"rolled info log", [](Options& o) { o.max_log_file_size = 20 << 10; }},
  };
  for (const auto& [name, change] : variants) {
    fprintf(stderr, "with %s\n", name.c_str());
    Options options = setup.SmallDatabase();
    change(options);
    auto db = setup.Open(options, "db");
    Fill(*db, kKeys);
    CHECK_OK(db->SyncWAL());
    Verify(*db, kKeys);
    db.reset();
    db = setup.Open(options, "db");
    CHECK_OK(db->CompactRange({}, nullptr, nullptr));
    CHECK_OK(db->VerifyChecksum());
    Verify(*db, kKeys);
    db.reset();
    std::string log;
    CHECK_OK(ReadFileToString(setup.env.get(), setup.root + "db/LOG", &log));
    CHECK(log.find("Shutdown complete") != std::string::npos);
    CHECK_OK(DestroyDB(setup.root + "db", options));
    CHECK(setup.env->FileExists(setup.root + "db").IsNotFound());
  }
}

COMMAND(mapped_tables) {
  PlainTableOptions without_prefixes;
  without_prefixes.hash_table_ratio = 0;
  for (TableFactory* factory : {NewPlainTableFactory(without_prefixes), NewCuckooTableFactory()}) {
    Options options = setup.SmallDatabase();
    options.table_factory.reset(factory);
    options.allow_mmap_reads = true;
    const auto db = setup.Open(options, factory->Name());
    Fill(*db, 100);
    CHECK_OK(db->Flush({}));
    std::string value;
    CHECK(db->Get({}, Key(7), &value).ok() && value == Value(7));
  }
}

COMMAND(checkpoint) {
  auto db = setup.Open(setup.SmallDatabase(), "db");
  Fill(*db, kKeys);
  Checkpoint* created = nullptr;
  CHECK_OK(Checkpoint::Create(db.get(), &created));
  CHECK_OK(db->PauseBackgroundWork());
  CHECK_OK(std::unique_ptr<Checkpoint>(created)->CreateCheckpoint(setup.root + "copy", UINT64_MAX));
  std::vector<LiveFileMetaData> tables;
  db->GetLiveFilesMetaData(&tables);
  bool is_linked = false;
  const std::string& table = tables.at(0).name;
  CHECK_OK(
      setup.env->AreFilesSame(setup.root + "db" + table, setup.root + "copy" + table, &is_linked));
  CHECK(is_linked);
  CHECK_OK(db->ContinueBackgroundWork());
  Fill(*db, 2 * kKeys);
  Verify(*setup.Open(setup.SmallDatabase(), "copy"), kKeys);
}

COMMAND(backup) {
  auto db = setup.Open(setup.SmallDatabase(), "db");
  BackupEngine* opened = nullptr;
  const BackupEngineOptions on_host(setup.host + "backups", Env::Default());
  CHECK_OK(BackupEngine::Open(on_host, setup.env.get(), &opened));
  const std::unique_ptr<BackupEngine> engine(opened);
  for (const uint64_t keys : {kKeys, 2 * kKeys}) {
    Fill(*db, keys);
    CHECK_OK(engine->CreateNewBackup(db.get()));
  }
  for (const BackupID id : {1, 2}) {
    const std::string restored = setup.root + "restored";
    CHECK_OK(engine->VerifyBackup(id, true));
    CHECK_OK(engine->RestoreDBFromBackup(id, restored, restored));
    Verify(*setup.Open(setup.SmallDatabase(), "restored"), id * kKeys);
  }
}

COMMAND(ingest) {
  const Options options = setup.SmallDatabase();
  for (const bool moves : {false, true}) {
    const std::string name = moves ? "moved" : "copied";
    SstFileWriter writer(EnvOptions(), options);
    CHECK_OK(writer.Open(setup.root + "external.sst"));
    for (uint64_t number = 0; number < kKeys; ++number) {
      CHECK_OK(writer.Put(Key(number), Value(number)));
    }
    CHECK_OK(writer.Finish());
    auto db = setup.Open(options, name);
    // The table then needs a sequence number, which is written into the middle of it.
    CHECK_OK(db->Put({}, Key(1), "older"));
    IngestExternalFileOptions how;
    how.move_files = moves;
    how.write_global_seqno = true;
    CHECK_OK(db->IngestExternalFile({setup.root + "external.sst"}, how));
    db.reset();
    Verify(*setup.Open(options, name), kKeys);
  }
}

COMMAND(transactions_and_families) {
  Options options = setup.SmallDatabase();
  options.allow_2pc = true;
  const std::vector<ColumnFamilyDescriptor> names = {{"default", options}, {"other", options}};
  for (const bool is_reopened : {false, true}) {
    TransactionDB* opened = nullptr;
    std::vector<ColumnFamilyHandle*> families;
    CHECK_OK(TransactionDB::Open(options, {}, setup.root + "db", names, &families, &opened));
    const std::unique_ptr<TransactionDB> db(opened);
    if (is_reopened) {
      const std::unique_ptr<Transaction> prepared(db->GetTransactionByName("last key"));
      CHECK(prepared);
      CHECK_OK(prepared->Commit());
      Verify(*db, kKeys, families[0]);
      Verify(*db, kKeys + 1, families[1]);
    } else {
      Fill(*db, kKeys, families[0]);
      Fill(*db, kKeys, families[1]);
      const std::unique_ptr<Transaction> transaction(db->BeginTransaction({}));
      CHECK_OK(transaction->SetName("last key"));
      CHECK_OK(transaction->Put(families[1], Key(kKeys), Value(kKeys)));
      CHECK_OK(transaction->Prepare());
    }
    for (ColumnFamilyHandle* family : families) {
      CHECK_OK(db->DestroyColumnFamilyHandle(family));
    }
  }
}

// Each loads the URI for itself, as independent parts of a program would.
COMMAND(several_databases) {
  std::vector<std::thread> threads;
  for (const char* name : {"a", "b", "c"}) {
    threads.emplace_back([&setup, name] {
      const std::unique_ptr<Env> env = NewCompositeEnv(Load(setup.uri));
      Options options = setup.SmallDatabase();
      options.env = env.get();
      Fill(*setup.Open(options, name), kKeys);
    });
  }
  for (std::thread& thread : threads) {
    thread.join();
  }
  for (const char* name : {"a", "b", "c"}) {
    Verify(*setup.Open(setup.SmallDatabase(), name), kKeys);
  }
}
