// Drives the plugin as a program that links it would. The files are included, because RocksDB's
// headers take longer to compile than all of the checks.

#include "checks.h"
#include "database.h"
#include "interface.h"
#include "process.h"

int main(int count, char** words) {
  CHECK(count >= 4 && Commands().count(words[1]) == 1);
  Setup setup;
  setup.uri = words[2];
  setup.host = std::string(words[3]) + "/";
  setup.root = setup.uri.empty() ? setup.host : "/";
  setup.arguments.assign(words + 4, words + count);
  setup.fs = Load(setup.uri);
  setup.env = NewCompositeEnv(setup.fs);
  Commands()[words[1]](setup);
}
